# Each target creates the environment it needs. For another interpreter, name another folder too:
#     make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv

RUN = "$(VENV)/bin/python" -m
INSTALL = $(RUN) pip install --quiet --disable-pip-version-check --editable

.PHONY: demo test lint dev

demo: $(VENV)/.installed
	$(RUN) saeppl demo

test: dev
	$(RUN) pytest --numprocesses logical $(PYTEST_ARGS)

lint: dev
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy saeppl models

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
