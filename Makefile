# Each target makes its own virtual environment. Choose the interpreter with PYTHON=python3.12.
PYTHON ?= python3
TAG := $(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
EXAMPLE := .venv-example-$(TAG)
DEV := .venv-dev-$(TAG)
FLOORS := .venv-floors
CORE := $(addprefix tests/,analysis blocks checks diagnostics estimators inputs online tables sampling/test_rule.py)

.PHONY: example dev test slow floors lint docs outputs

example: $(EXAMPLE)/installed
	$(EXAMPLE)/bin/python examples/eight_schools.py

dev: $(DEV)/installed

test: $(DEV)/installed
	OPENBLAS_NUM_THREADS=1 $(DEV)/bin/pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m "not manual and not slow" $(ARGS)

slow: $(DEV)/installed
	OPENBLAS_NUM_THREADS=1 $(DEV)/bin/pytest --numprocesses auto --maxprocesses 4 -m slow

# The core tests on the oldest versions allowed, which installing this must leave as they are.
floors:
	$(PYTHON) -m venv $(FLOORS)
	$(FLOORS)/bin/pip install --quiet --no-compile --requirement .ci/floors.txt
	$(FLOORS)/bin/pip freeze --exclude-editable > $(FLOORS)/before.txt
	$(FLOORS)/bin/pip install --quiet --editable ".[pymc,plots,dask,numba]"
	$(FLOORS)/bin/pip freeze --exclude-editable | diff $(FLOORS)/before.txt -
	OPENBLAS_NUM_THREADS=1 $(FLOORS)/bin/pytest --numprocesses auto --maxprocesses 4 -m "not slow" $(CORE)

lint: $(DEV)/installed
	$(DEV)/bin/ruff check
	$(DEV)/bin/ruff format --check
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports

docs: $(DEV)/installed
	$(DEV)/bin/sphinx-build --fail-on-warning docs docs/_build
	OPENBLAS_NUM_THREADS=1 $(DEV)/bin/pytest --numprocesses 2 -m manual tests/test_docs.py tests/examples

# Run the manual's code again, and store what it shows. Needs Python 3.12 or later.
outputs: $(DEV)/installed
	$(DEV)/bin/python docs/outputs.py
	$(DEV)/bin/python docs/make_images.py

$(EXAMPLE)/installed: EXTRAS = examples
$(DEV)/installed: EXTRAS = test,lint
$(EXAMPLE)/installed $(DEV)/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@
