PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python -m
PYTEST = OMP_NUM_THREADS=1 SCIPY_ARRAY_API=1 $(RUN) pytest -q -n 2 --dist loadgroup

.PHONY: demo test test-cupy lint docs manual bench-env

demo: $(VENV)/has-sklearn
	$(RUN) sbcpn_xp demo

test: $(VENV)/has-test $(VENV)/has-standin
	$(PYTEST) -m "not bed and not gpu"

# CuPy's real core on a CPU. The first run compiles some thousand kernels into .kernels.
test-cupy: $(VENV)/has-test $(VENV)/has-standin
	$(PYTEST) -m bed

lint: $(VENV)/has-lint $(VENV)/has-test
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

# The site, in site/. A broken link or anchor fails it.
docs: $(VENV)/has-docs
	NO_MKDOCS_2_WARNING=1 $(RUN) mkdocs build --strict

# Writes the pages' printed outputs and pictures, and the table of arguments, from today's code.
manual: $(VENV)/has-test
	$(RUN) doctools

bench-env: $(VENV)/has-bench

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/has-%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(RUN) pip install --quiet --editable ".[$*]"
	touch $@
