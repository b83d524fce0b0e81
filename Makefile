# `make demo` and `make test` install all they need, MPI included, into .venv.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
# All ranks share this machine, so MPI needs no network transport.
export UCX_TLS ?= self,sm
# Python makes bytecode of the few modules that are used, where pip would make it of all.
PIP := "$(BIN)/python" -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs

demo: .venv/.run
	mpiexec -n 2 mpmap demo --out demo --overwrite

test: .venv/.dev
	mpiexec -n 2 mpmap compile
	pytest -n 2 --dist worksteal -m "not slow"

lint: .venv/.dev
	ruff check .
	ruff format --check .
	mypy
	lint-imports
	shellcheck -x .ci/run jobs/*.s*

docs: .venv/.docs
	mkdocs build

.venv/.run: pyproject.toml
	$(PYTHON) -m venv .venv
	$(PIP) --editable '.[mpich]'
	touch $@

.venv/.dev: .venv/.run
	$(PIP) --editable '.[mpich,dev]'
	touch $@

.venv/.docs: .venv/.run
	$(PIP) --editable '.[mpich,docs]'
	touch $@
