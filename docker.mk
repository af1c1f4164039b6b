# The Compose stack and the Kubernetes manifests, which docs/deployment.md describes, and conda-forge's Python.
.PHONY: compose base-image up down chaos kubernetes conda

compose: | $(BIN)/python
	@scripts/install_compose.sh $(BIN)/python

base-image: compose
	@scripts/build_base_image.sh

up: compose .venv/base.installed
	@scripts/start_stack.sh

down: compose
	docker compose down --remove-orphans

chaos: .venv/dev.installed
	RKRP_TEST_REQUIRE_DOCKER=1 $(BIN)/pytest tests/chaos $(ARGS)

kubernetes: .venv/dev.installed .venv-kubernetes/bin/kube-apiserver
	$(BIN)/pytest tests/project/test_kubernetes.py $(ARGS)

.venv-kubernetes/bin/kube-apiserver:
	@command -v micromamba >/dev/null || { echo "This takes micromamba, to get Kubernetes from conda-forge" >&2; exit 1; }
	micromamba create --quiet --yes --prefix ./.venv-kubernetes --channel conda-forge kubernetes-server kubernetes-client etcd

# It is built without memfd_create. It has the version of .venv's Python, so that it can borrow the packages there.
conda: .venv/dev.installed .venv-conda/bin/python
	$(BIN)/pytest tests/runtime/test_other_pythons.py $(ARGS)

.venv-conda/bin/python: | $(BIN)/python
	@command -v micromamba >/dev/null || { echo "This takes micromamba, to get Python from conda-forge" >&2; exit 1; }
	micromamba create --quiet --yes --prefix ./.venv-conda --channel conda-forge \
		python=$$($(BIN)/python -c 'import sys; print("%d.%d" % sys.version_info[:2])')
