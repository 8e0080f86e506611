# Every target installs what it runs into $(VENV), from the pins in requirements.txt.

VENV ?= .venv
PYTHON ?= python3
PAPERS ?=
ARGS ?=
RELEASE ?= 0e5fd94
BENCHMARKS ?= $(shell grep -l __main__ benchmarks/*.py)

BIN = $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
RUN = $(BIN)/python -m
PIP = $(RUN) pip install --quiet --disable-pip-version-check
# Three stages of the environment: the package alone, with JupyterLab, and with all that the tests need.
RUNS = $(VENV)/.runs
LAB = $(VENV)/.lab
READY = $(VENV)/.ready

.PHONY: reproduce test lint unit nbval wheel cross-examine released refresh lab bench
.NOTPARALLEL:

# Re-run the papers into results/, as in: make reproduce PAPERS=hsu1981 ARGS="-p K 12"
reproduce: $(RUNS)
	$(RUN) popmodels reproduce $(PAPERS) $(ARGS)

test: lint unit nbval

lint: $(READY)
	$(RUN) ruff check
	$(RUN) ruff format --check
	$(RUN) mypy popmodels

# The tests of a file share fixtures, so they stay on one worker.
unit: $(READY)
	$(RUN) pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)

# A notebook's cells share a kernel, so they must stay on one worker.
nbval: $(READY)
	$(RUN) pytest --nbval --nbval-current-env --numprocesses auto --maxprocesses 4 --dist loadscope notebooks

# Install the package into clean environments and use it there: from a wheel and from git with the pins, and on the
# newest Python of this machine with none.
wheel: $(READY)
	$(RUN) pytest -m wheel tests/test_wheel.py

# Have the tools check one another on 1,000 generated models, as in: make cross-examine ARGS="--seed 7"
cross-examine: $(READY)
	$(BIN)/python tests/cross_examination/cross_examine.py $(ARGS)

# Run the notebooks and the manual of a released commit on the package as it is now.
released: $(READY)
	$(BIN)/python scripts/released.py $(RELEASE)

# The only target that changes the committed notebooks, figures and data.
refresh: $(RUNS)
	$(BIN)/python scripts/refresh.py $(PAPERS)

lab: $(LAB)
	$(RUN) jupyterlab notebooks/index.ipynb $(ARGS)

bench: $(READY)
	$(PIP) --only-binary heyoka --constraint requirements.txt --editable ".[bench]"
	for script in $(BENCHMARKS); do $(BIN)/python $$script || exit; done

$(RUNS): EXTRAS =
$(LAB): EXTRAS = [lab]
$(READY): EXTRAS = [test]
$(RUNS) $(LAB) $(READY): requirements.txt pyproject.toml
	@$(RUN) pip --version >/dev/null 2>&1 || { \
		$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("popmodels needs Python 3.11 or newer. Name one, as in: make PYTHON=python3.12")' \
		&& $(PYTHON) -m venv $(VENV); }
	@echo "Installing the pinned packages into $(VENV). The first time, this takes a minute or two."
	$(PIP) --no-compile --constraint requirements.txt --editable ".$(EXTRAS)"
	@# pip would compile on one core, and each library's tests too. A file that does not compile is not one we import.
	@$(RUN) compileall -qq -j 0 -x 'site-packages.*[/\\]tests[/\\]' $(VENV) popmodels || true
	@touch $@ $(RUNS) $(if $(filter $@,$(READY)),$(LAB))
