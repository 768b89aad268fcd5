# Each target sets up what it needs in .venv, at the versions of constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

LOWEST := .venv/lowest
PYTEST := pytest --numprocesses auto --maxprocesses 4 --dist loadfile
ECOSYSTEMS := $(basename $(notdir $(wildcard tests/ecosystem/*.txt)))
SITE_PACKAGES := -c 'import sysconfig; print(sysconfig.get_path("purelib"))'

.PHONY: demo docs test test-ecosystem $(ECOSYSTEMS:%=test-ecosystem-%) test-lowest lint

demo: .venv/train-installed
	$(BIN)/cbm train banana --agent ppo --seed 0

test: .venv/dev-installed
	$(BIN)/$(PYTEST)

# Other libraries' agents: tests/ecosystem/test_NAME.py runs with the packages of NAME.txt there.
test-ecosystem: $(ECOSYSTEMS:%=test-ecosystem-%)

$(ECOSYSTEMS:%=test-ecosystem-%): test-ecosystem-%: .venv/ecosystem/%/installed
	$(<D)/bin/python -m pytest tests/ecosystem/test_$*.py

# The manual, as site/index.html. Any warning is an error.
docs: .venv/dev-installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# The tests at the lowest versions that pyproject.toml accepts, which need Python 3.11.
# PINNED=torch keeps that package at its version in constraints.txt.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py $(PINNED) > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/constraints.txt \
		--editable ".[train,jax,multi-agent,examples,cluster,dev]"
	$(LOWEST)/bin/$(PYTEST)

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/train-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[train]"
	touch $@

.venv/dev-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[train,jax,multi-agent,examples,cluster,dev]"
	touch $@ .venv/train-installed

# It sees the packages of .venv behind its own, so torch and JAX are installed only once.
# NAME.txt lists all else that the tests import, and nothing more is installed.
.venv/ecosystem/%/installed: tests/ecosystem/%.txt .venv/dev-installed
	$(BIN)/python -m venv --clear --without-pip $(@D)
	echo "import site; site.addsitedir('$$($(BIN)/python $(SITE_PACKAGES))')" \
		> "$$($(@D)/bin/python $(SITE_PACKAGES))/shared.pth"
	$(@D)/bin/python -m pip install --quiet --no-compile --no-deps --requirement $<
	touch $@
