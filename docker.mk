# The Compose stack. docs/deployment.md describes these targets.
.PHONY: compose base-image up down chaos

compose: | $(BIN)/python
	@scripts/install_compose.sh $(BIN)/python

base-image: compose
	@scripts/build_base_image.sh

up: compose .venv/base.installed
	@scripts/start_stack.sh

down: compose
	docker compose down --volumes --remove-orphans

chaos: .venv/dev.installed
	RKRP_TEST_REQUIRE_DOCKER=1 $(BIN)/pytest tests/chaos $(ARGS)
