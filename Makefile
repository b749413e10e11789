# Each target creates the environment it needs. For another interpreter, name another folder too:
#     make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv

RUN = "$(VENV)/bin/python" -m
INSTALL = $(RUN) pip install --quiet --no-compile --disable-pip-version-check --editable
# Each worker takes a run of neighbouring tests, so that few module fixtures are built twice.
PYTEST = $(RUN) pytest --numprocesses logical --dist worksteal
PAPERS = cho_berg_mse cho_berg_gamma lahiri mosaferi chen census2000
FLAGS = --quick
VERSION_TESTS = linker aligned distributions refusals other_graphs several_references dependent_graphs

# Python compiles only the modules that are imported, and must be free to keep the result.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test slow-tests long-tests graph-tests version-tests simulations notebooks replications docs lint dev

demo: $(VENV)/.installed
	$(RUN) saeppl demo

test: dev
	$(PYTEST) -m "not slow and not simulation and not notebook" $(PYTEST_ARGS)

# The slow tests and the notebooks, in one pool of workers.
long-tests: dev
	$(PYTEST) -m "(slow or notebook) and not simulation" $(PYTEST_ARGS)

slow-tests: dev
	$(PYTEST) -m slow $(PYTEST_ARGS)

# The tests to repeat under another version of PyMC.
graph-tests: dev
	$(PYTEST) -m "graph and not simulation" $(PYTEST_ARGS)

# The part of those that reads graphs and checks them against PyMC itself, which is where versions differ.
version-tests: dev
	$(PYTEST) -m "not slow and not simulation" $(VERSION_TESTS:%=tests/engine/test_%.py) tests/storage/test_samples.py $(PYTEST_ARGS)

simulations: dev
	$(PYTEST) -m simulation $(PYTEST_ARGS)

notebooks: dev
	$(PYTEST) -m notebook $(PYTEST_ARGS)

# A few runs of each, to see that the scripts work. For the real figures: make replications FLAGS=
replications: dev
	for paper in $(PAPERS); do $(RUN) benchmarks.replications.$$paper $(FLAGS) || exit; done

docs: dev
	$(RUN) sphinx --quiet --fail-on-warning --conf-dir docs . site
	@echo "Open site/index.html"

lint: dev
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy saeppl models
	"$(VENV)/bin/lint-imports" --no-cache

dev: $(VENV)/.installed-dev

# A stamp, because a failed `venv` still leaves an interpreter behind, with no pip.
$(VENV)/.created:
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "saeppl needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12" >&2; exit 1; }
	"$(PYTHON)" -m venv "$(VENV)"
	@touch "$@"

$(VENV)/.installed: pyproject.toml $(VENV)/.created
	$(INSTALL) .
	@touch "$@"

$(VENV)/.installed-dev: pyproject.toml $(VENV)/.created
	$(INSTALL) ".[dev]"
	@touch "$(VENV)/.installed" "$@"
