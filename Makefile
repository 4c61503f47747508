PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests start the command hundreds of times, and each would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

# The real programs that the tests run. Docker is used where an engine answers.
PACKAGES := busybox-static chromium coinor-cbc curl ffmpeg git iproute2 iputils-ping iptables iperf3 \
	nginx-light openssh-client openssh-server openssl procps prometheus python3-psutil sudo tcsh zsh
# For isolated containers and their images.
PACKAGES += docker-registry nftables
# UHD with its simulator of a USRP, which imports more than its package asks for.
PACKAGES += gnuradio python3-gevent python3-msgpack python3-netaddr python3-pyroute2 python3-pyudev \
	python3-six python3-systemd python3-uhd uhd-host

.PHONY: demo quick test test-pulp4 test-vm lint tools system-packages

demo: $(VENV)/.installed
	$(BIN)/sledge-ctl apply testbed.yaml --dry-run

# About a minute. A test that it lists as among the slowest may need the `slow` marker.
quick: $(VENV)/.dev
	$(BIN)/pytest -q -m 'quick or not (slow or alone or radio)' --numprocesses 2 \
		--dist worksteal --durations 5 --durations-min 2

test: tools
	$(BIN)/pytest -m 'not (alone or radio)' --numprocesses 4 --dist worksteal
	$(BIN)/pytest -m 'alone or radio'

# PuLP 4 needs Python 3.12, so it gets a small environment of its own. pyenv reads the variable.
PULP4_PYTHON ?= PYENV_VERSION=3.12 python3.12
test-pulp4: system-packages
	$(PULP4_PYTHON) -m venv $(VENV)/pulp4
	$(VENV)/pulp4/bin/pip install --quiet 'pulp>=4.2,<5' 'highspy>=1.16,<2' pytest pytest-timeout
	PYTHONPATH=controller $(VENV)/pulp4/bin/pytest -q --noconftest --override-ini addopts=-ra \
		tests/esp/test_formulation.py

# A Debian guest with systemd and cgroup v2, under qemu. The first run builds its image, as root.
test-vm: $(VENV)/.dev
	@.ci/install-packages busybox-static debootstrap dpkg-dev e2fsprogs openssh-client qemu-system-x86
	$(BIN)/python -m tests.vm.image
	$(BIN)/pytest tests/vm --verbose --timeout 3600 --durations 0 --durations-min 5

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
