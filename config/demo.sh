#!/bin/sh
# Runs a copy of demo.toml from the .demo folder of this checkout.
#
#   sh config/demo.sh [FOLDER_OF_TRIGGERD]
#
# DEMO_PORT and DEMO_API_PORT move the two listeners; 0 picks a free port.
set -eu

root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd)
bin=$(CDPATH='' cd -- "${1:-$root/.venv/bin}" && pwd)
demo=$root/.demo
mkdir -p "$demo"

# A socket's path holds at most 107 bytes, which a deep checkout exceeds.
socket=control.sock
if [ "$(printf %s "$demo/$socket" | wc -c)" -gt 107 ]; then
    socket=$(mktemp -d "${TMPDIR:-/tmp}/triggerd-demo.XXXXXX")/control.sock
fi

sed -e "s|\"\.demo/control\.sock\"|\"$socket\"|" \
    -e 's|"\.demo/|"|' \
    -e "s|:8420\"|:${DEMO_PORT:-8420}\"|" \
    -e "s|:8421\"|:${DEMO_API_PORT:-8421}\"|" \
    "$root/config/demo.toml" >"$demo/triggerd.toml"
cp "$root/config/demo-agent.py" "$demo/"

cat >"$demo/push.json" <<'END'
{
  "ref": "refs/heads/main",
  "repository": {"full_name": "example/shop"},
  "pusher": {"name": "demo"}
}
END

quoted() {
    case $1 in
        *[!A-Za-z0-9_./-]*) printf "'%s'" "$(printf %s "$1" | sed "s/'/'\\\\''/g")" ;;
        *) printf %s "$1" ;;
    esac
}

cat >"$demo/env" <<END
export PATH=$(quoted "$bin"):"\$PATH"
export TRIGGERD_CONFIG=$(quoted "$demo/triggerd.toml")
unset TRIGGERD_SOCKET
END

cat <<END

Try this in a second terminal:

  cd $(quoted "$root") && . .demo/env
  triggerctl list
  # A conversation with an agent, as a live transcript. A script plays the agent.
  triggerctl fire ask -m "What does flaky do?" --follow
  triggerctl fire ask -m "And heartbeat?" --follow
  # A signed webhook, and then a deploy that waits for you to approve it.
  triggerctl secret github-push
  triggerctl send github-push --body @.demo/push.json --wait
  triggerctl approvals
  # A reminder, a failure, and the record of it all.
  triggerctl create --at "in 10s" --prompt "Stretch your legs"
  triggerctl fire flaky
  triggerctl runs
  triggerctl dashboard

A heartbeat fires every five seconds. Ctrl-C stops the demo.
If a port is taken: make demo DEMO_PORT=9420 DEMO_API_PORT=9421

END

exec "$bin/triggerd" --config "$demo/triggerd.toml"
