PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

PREFIX ?= /usr/local
SYSCONFDIR ?= /etc
DIST ?= dist/triggerd
# No shell expands the ~ of PREFIX=~/.local inside quotes, and only bash does so on the command line.
override PREFIX := $(if $(filter ~/%,$(PREFIX)),$(patsubst ~/%,$(HOME)/%,$(PREFIX)),$(PREFIX))
override SYSCONFDIR := $(if $(filter ~/%,$(SYSCONFDIR)),$(patsubst ~/%,$(HOME)/%,$(SYSCONFDIR)),$(SYSCONFDIR))
SERVICES := system/triggerd system/triggerd-runner system/triggerd-worker user/triggerd user/triggerd-runner
SOURCES := $(shell find triggerd ctl -type f -not -path '*/__pycache__/*')

# The versions that docs/presets.md names. They take 1.2 GB.
AGENT_CLIS ?= .agent-clis
AGENT_PACKAGES := @anthropic-ai/claude-code@2.1.353 @openai/codex@0.177.3 @google/gemini-cli@0.72.0 opencode-ai@1.19.5

.PHONY: demo demo-cluster test test-agents test-systemd github-openapi pictures lint soak fuzz bench dist install uninstall clean

demo: $(VENV)/.with-run
	@sh config/demo.sh $(BIN)

demo-cluster: $(VENV)/.with-run $(VENV)/.with-broker
	@sh config/demo-cluster.sh $(BIN)

test: $(VENV)/.with-test $(VENV)/.with-dist $(VENV)/.with-broker
	$(BIN)/pytest -q --numprocesses=3 --dist=worksteal $(ARGS)

test-agents: $(VENV)/.with-test
	@[ "$$(cat "$(AGENT_CLIS)/.packages" 2>/dev/null)" = "$(AGENT_PACKAGES)" ] || { \
		npm install --global --no-audit --no-fund --prefix "$(AGENT_CLIS)" $(AGENT_PACKAGES) && \
		echo "$(AGENT_PACKAGES)" > "$(AGENT_CLIS)/.packages"; }
	AGENT_CLIS="$(AGENT_CLIS)" tests/agents/boxed.sh $(BIN)/pytest -q --timeout=900 $(or $(ARGS),tests/agents)

test-systemd: $(VENV)/.with-test $(VENV)/.with-dist
	VM_DIR="$${VM_DIR:-build/vm}" $(BIN)/pytest -v --timeout=3600 $(or $(ARGS),tests/systemd)

# Writes anew the part of GitHub's published description that the tests' stand-in is held to.
github-openapi: $(VENV)/.with-test
	npm install --no-audit --no-fund --no-save --prefix build/openapi @octokit/openapi@24.0.0
	$(BIN)/python -m tests.github.description build/openapi/node_modules/@octokit/openapi

pictures: $(VENV)/.with-test
	$(BIN)/python -m tests.e2e.pictures docs/images

lint: $(VENV)/.with-lint $(VENV)/.with-dist
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

soak: $(VENV)/.with-test $(VENV)/.with-broker
	SOAK=full $(BIN)/pytest -v -s --timeout=3600 tests/soak tests/engine/test_model.py $(ARGS)

fuzz: $(VENV)/.with-fuzz
	$(BIN)/python -m tests.fuzz $(ARGS)

bench: $(VENV)/.with-bench $(VENV)/.with-broker
	$(BIN)/python -m tests.bench $(ARGS)

dist: $(DIST)

$(DIST): $(SOURCES) pyproject.toml constraints.txt | $(VENV)/.with-dist
	$(BIN)/python -m triggerd.bundle.build $@

# install(1) replaces the file rather than writing into it, so a running daemon is not disturbed.
install: $(DIST)
	install -D -m 755 "$(DIST)" "$(DESTDIR)$(PREFIX)/bin/triggerd"
	ln -sf triggerd "$(DESTDIR)$(PREFIX)/bin/triggerctl"
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/lib/systemd/system" systemd/*.service systemd/*.socket
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/lib/systemd/user" systemd/user/*
	sed -i -e 's|/usr/local/bin/|$(PREFIX)/bin/|' -e 's|/etc/triggerd/|$(SYSCONFDIR)/triggerd/|' \
		$(foreach unit,$(SERVICES),"$(DESTDIR)$(PREFIX)/lib/systemd/$(unit).service")
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/share/triggerd" systemd/*.conf
	install -D -m 644 systemd/triggerd.sysusers "$(DESTDIR)$(PREFIX)/lib/sysusers.d/triggerd.conf"
	@config="$(DESTDIR)$(SYSCONFDIR)/triggerd/triggerd.toml"; \
	if [ -e "$$config" ] || [ -L "$$config" ]; then echo "Kept $$config"; else \
		install -D -m 644 triggerd/config/starter.toml "$$config" && \
		(umask 022; mkdir -p "$${config%/*}/conf.d") && echo "Wrote $$config"; fi

# The config, the state and the user stay.
uninstall:
	cd "$(DESTDIR)$(PREFIX)" && rm -f bin/triggerd bin/triggerctl lib/sysusers.d/triggerd.conf \
		$(addprefix lib/systemd/system/,$(notdir $(wildcard systemd/*.service systemd/*.socket))) \
		$(addprefix lib/,$(wildcard systemd/user/*)) $(patsubst systemd/%,share/triggerd/%,$(wildcard systemd/*.conf))
	@rmdir "$(DESTDIR)$(PREFIX)/share/triggerd" 2>/dev/null || true
	@echo "Kept the config in $(DESTDIR)$(SYSCONFDIR)/triggerd, and the state folder"

clean:
	rm -rf $(VENV) .demo .agent-clis build dist *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "triggerd needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV) || { rm -rf $(VENV); exit 1; }

$(VENV)/.with-run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.with-broker: | $(BIN)/python
	@if sh tests/cluster/get-broker.sh $(BIN); then touch $@; fi

$(VENV)/.with-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	@touch $@
