PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The real programs that the tests run. Docker is used where an engine answers.
PACKAGES := chromium curl ffmpeg git iproute2 iputils-ping nftables nginx-light openssh-client \
	openssh-server procps prometheus python3-psutil sudo tcsh zsh

.PHONY: demo test lint system-packages

demo: $(VENV)/.installed
	$(BIN)/sledge-ctl apply testbed.yaml --dry-run

test: $(VENV)/.dev system-packages
	$(BIN)/pytest $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	PATH="$(abspath $(BIN)):$$PATH" ansible-lint --offline playbooks </dev/null 2>&1

system-packages:
	@.ci/install-packages $(PACKAGES)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev,playbooks]'
	@touch $@ $(VENV)/.installed
