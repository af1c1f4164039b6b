# Every target sets up what it needs. Only Python 3.11+ and make are assumed.
PYTHON ?= python3
BIN := .venv/bin
PIP := -m pip install --quiet --disable-pip-version-check

.PHONY: demo install test quick floors lint format docs stubs lock bench soak differential clean

demo: .venv/base.installed
	$(BIN)/rkrp demo

install: .venv/base.installed

test: .venv/dev.installed
	$(BIN)/pytest $(ARGS)

# The tests that need no cluster, but for two long ones, to stay well under a minute.
QUICK_TESTS := tests/codes tests/proto tests/worker/test_accumulator.py tests/worker/test_computer.py \
	tests/master/race tests/master/engine/test_planner.py \
	tests/runtime/test_machine.py tests/client/files
quick: .venv/dev.installed
	$(BIN)/pytest -q $(QUICK_TESTS) -k "not in_any_shape and not absurdly_so" $(ARGS)

# What leans hardest on NumPy, SciPy, gRPC, protobuf and click, with the oldest versions that users may have.
FLOOR_TESTS := tests/proto tests/codes/test_checking.py tests/client/test_client.py \
	tests/master/store/test_stored.py tests/master/engine/test_sparse.py \
	tests/client/files $(addprefix tests/client/cli/,test_help.py test_status.py test_timeline.py)
floors: .venv-floors/installed
	.venv-floors/bin/pytest $(or $(ARGS),$(FLOOR_TESTS) -k "not thousands and not (test_sparse and streams)")

lint: .venv/dev.installed .venv-protoc/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint proto
	rm -rf build/stubs
	scripts/generate_stubs.sh .venv-protoc/bin/python build/stubs
	diff -r -x '*.proto' -x __init__.py -x __pycache__ build/stubs/rkrp_proto/v1 proto/rkrp_proto/v1

format: .venv/dev.installed
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

docs: .venv/docs.installed
	rm -rf build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/docs
	cp build/docs/README.html build/docs/index.html
	@echo "Open build/docs/index.html"

bench: .venv/bench.installed
	$(BIN)/python -m bench $(ARGS)

soak: .venv/dev.installed
	$(BIN)/python -m tests.soak.soak $(ARGS)

differential: .venv/dev.installed
	$(BIN)/python -m tests.differential $(ARGS)

stubs: .venv-protoc/installed
	scripts/generate_stubs.sh .venv-protoc/bin/python

COMPILE := $(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate pyproject.toml
lock: .venv/dev.installed
	$(COMPILE) --all-extras --group dev --group docs -o requirements/bench.txt
	$(COMPILE) -c requirements/bench.txt --extra all --group dev -o requirements/dev.txt
	$(COMPILE) -c requirements/bench.txt --group docs -o requirements/docs.txt
	$(COMPILE) -c requirements/bench.txt -o requirements/base.txt
	$(COMPILE) requirements/floors.in --resolution lowest-direct $(addprefix --extra ,plot hdf5 dask sheets parquet zarr safetensors zstd) -o requirements/floors.txt

clean:
	rm -rf .venv .venv-conda .venv-floors .venv-kubernetes .venv-protoc build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rkrp needs Python 3.11+: set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/%.installed: requirements/%.txt pyproject.toml | $(BIN)/python
	@echo "Installing the $* requirements into .venv"
	@$(BIN)/python $(PIP) --no-compile -r $< -e .
	@# On every core and without the packages' own tests, this takes a fraction of pip's time.
	@$(BIN)/python -m compileall -qq -j 0 -x '/tests/|/mypy' .venv/lib proto codes runtime master worker client || true
	@touch $@

.venv-floors/installed: requirements/floors.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info >= (3, 13) and "NumPy 2.0 needs Python 3.11 or 3.12: set PYTHON")'
	$(PYTHON) -m venv --clear .venv-floors
	.venv-floors/bin/python $(PIP) --no-compile -r $< -e .
	@touch $@

# The generator is older than the runtime, since its version is the oldest that users can install.
.venv-protoc/installed: requirements/protoc.txt
	$(PYTHON) -m venv --clear .venv-protoc
	.venv-protoc/bin/python $(PIP) -r $<
	@touch $@

# Last, so that the default target stays `demo`.
include docker.mk
