PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests start the command hundreds of times, and each would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

# The real programs that the tests run. Docker is used where an engine answers.
PACKAGES := chromium curl ffmpeg git iproute2 iputils-ping iptables nginx-light openssh-client \
	openssh-server openssl procps prometheus python3-psutil sudo tcsh zsh

.PHONY: demo test lint tools system-packages

demo: $(VENV)/.installed
	$(BIN)/sledge-ctl apply testbed.yaml --dry-run

test: tools
	$(BIN)/pytest -m 'not (alone or radio)' --numprocesses 3 --dist worksteal
	$(BIN)/pytest -m 'alone or radio'

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	PATH="$(abspath $(BIN)):$$PATH" ansible-lint --offline playbooks </dev/null 2>&1

tools: $(VENV)/.dev system-packages

system-packages:
	@.ci/install-packages $(PACKAGES)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[dev,playbooks]'
	@touch $@ $(VENV)/.installed
