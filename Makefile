# Each target creates the environment it needs. For another interpreter, name another folder too:
#     make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv

RUN = "$(VENV)/bin/python" -m
INSTALL = $(RUN) pip install --quiet --disable-pip-version-check --editable
PYTEST = $(RUN) pytest --numprocesses logical
PAPERS = cho_berg_mse cho_berg_gamma lahiri mosaferi chen census2000
FLAGS = --quick

.PHONY: demo test simulations notebooks replications lint dev

demo: $(VENV)/.installed
	$(RUN) saeppl demo

test: dev
	$(PYTEST) -m "not simulation and not notebook" $(PYTEST_ARGS)

simulations: dev
	$(PYTEST) -m simulation $(PYTEST_ARGS)

notebooks: dev
	$(PYTEST) -m notebook $(PYTEST_ARGS)

# A few runs of each, to see that the scripts work. For the real figures: make replications FLAGS=
replications: dev
	for paper in $(PAPERS); do $(RUN) benchmarks.replications.$$paper $(FLAGS) || exit; done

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
