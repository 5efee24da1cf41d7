# Each target installs what it needs into $(VENV).
PYTHON ?= python3
VENV ?= .venv
TIMES ?= 1
BIN = $(VENV)/bin
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4

.PHONY: demo test gradients lint docs sweep bench bench-damping bench-mpi clean
.PRECIOUS: $(VENV)/.%

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py build/demo.png

test: $(VENV)/.test
	$(PYTEST)

gradients: $(VENV)/.gradients
	$(PYTEST) tests/autodiff

lint: $(VENV)/.lint $(VENV)/.plot
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build/html
	@echo "Open docs/_build/html/index.html"

sweep: $(VENV)/.test
	$(PYTEST) -m slow
	PYTHONPATH=tests $(BIN)/python -m sweep $$((1000 * $(TIMES))) 120

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/speed.py $(ROWS)
	$(if $(ROWS),,$(BIN)/python benchmarks/scaling.py)
	$(if $(ROWS),,$(BIN)/python benchmarks/large.py)

bench-damping: $(VENV)/.demo
	$(BIN)/python benchmarks/damping.py

bench-mpi: $(VENV)/.bench
	$(BIN)/python benchmarks/distributed.py

clean:
	rm -rf build docs/_build docs/generated docs/tutorials

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
