#!/bin/sh
# boxed.sh COMMAND...: runs COMMAND with loopback as its only network, and with none of your environment.
# The real CLIs in $AGENT_CLIS/bin can then reach a scripted model and nothing else:
#
#   AGENT_CLIS=.agent-clis tests/agents/boxed.sh .venv/bin/pytest tests/agents -k codex
set -eu
[ "$(id -u)" = 0 ] || as_root=--map-root-user
exec unshare --net ${as_root:-} env -i AGENT_CLIS="$(readlink -f "$AGENT_CLIS")" LANG=C.UTF-8 TERM="${TERM:-dumb}" \
    PATH="$(dirname "$(command -v node)"):/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin" \
    sh -ec 'ip link set lo up; exec "$@"' boxed "$@"
