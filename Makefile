PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-gpu lint

install: .venv/.installed

.venv/.installed: pyproject.toml
	@echo "Installing PyTorch and the rest into .venv. It is a few GB, and takes minutes, once."
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable .
	touch $@

.venv/.installed-dev: .venv/.installed
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: .venv/.installed
	$(BIN)/gal-det train --config-file configs/detection/demo.yaml --resume

test: .venv/.installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m 'not gpu'

# GPU_RUNNER is a command that Python is started under, such as `srun --gpus 2`.
test-gpu: .venv/.installed-dev
	$(GPU_RUNNER) $(BIN)/python -m pytest -n 2 --dist worksteal -m gpu tests/gpu

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
