#!/bin/sh
# Runs a broker, a daemon and two workers on loopback, from a new .demo/cluster folder of this checkout.
#
#   sh config/demo-cluster.sh [FOLDER_OF_TRIGGERD]
#
# DEMO_BROKER_PORT moves the broker, and DEMO_DIR the folder. The daemon's listeners pick free ports.
set -eu

root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd)
bin=$(CDPATH='' cd -- "${1:-$root/.venv/bin}" && pwd)
demo=${DEMO_DIR:-$root/.demo}/cluster
PATH=$bin:$PATH
command -v nats-server >/dev/null || { echo "The demo needs nats-server 2.10 or later."; exit 1; }
rm -rf "$demo"

triggerctl cluster init "$demo" --pool big --store-dir "$demo/broker" \
    --url "nats://127.0.0.1:${DEMO_BROKER_PORT:-4222}" >/dev/null
cd "$demo"
sockets=$(mktemp -d "${TMPDIR:-/tmp}/triggerd-demo.XXXXXX")  # a deep checkout's path is too long for a socket

cat daemon.toml - >triggerd.toml <<END
lease = "30s"

[daemon]
listen = "127.0.0.1:0"
socket = "$sockets/control.sock"
state_dir = "state"
env_file = "daemon.env"

[api]
listen = "127.0.0.1:0"

[agents.builder]
pool = "big"
command = 'for step in 1 2 3 4 5; do echo "step \$step of 5, on \$DEMO_WORKER"; sleep 2; done'

[[triggers]]
slug = "build"
agent = "builder"
interval = "15s"
concurrency_limit = 4
retries = 1
END

cat >env <<END
export PATH="$bin:\$PATH" TRIGGERD_CONFIG="$demo/triggerd.toml"
unset TRIGGERD_SOCKET
END

stop() {
    trap '' INT TERM
    for signal in TERM INT; do  # the second ends a worker's wait for its jobs
        kill -s $signal $workers 2>/dev/null || true
    done
    [ -z "$workers" ] || wait $workers || true
    kill $servers 2>/dev/null || true
    wait
    rm -rf "$sockets"
}
workers= servers=
trap stop EXIT
trap 'exit 0' INT TERM

nats-server -c nats-server.conf -l broker.log &
broker=$! servers=$!
until grep -qs "Server is ready" broker.log; do
    kill -0 $broker 2>/dev/null || { tail -n 1 broker.log; echo "Try: make demo-cluster DEMO_BROKER_PORT=5222"; exit 1; }
    sleep 0.1
done

triggerd --config triggerd.toml &
daemon=$! servers="$servers $!"
for name in one two; do
    sed 's/^slots = .*/slots = 2/' pool-big/worker.toml >"pool-big/$name.toml"
    printf 'name = "%s"\nstate_dir = "%s"\n' "$name" "$name" >>"pool-big/$name.toml"
    DEMO_WORKER=$name triggerd worker --config "pool-big/$name.toml" 2>"$name.log" &
    workers="$workers $!"
done

cat <<END

Try this in a second terminal:

  . "$demo/env"
  triggerctl workers
  triggerctl fire build --follow
  kill -9 $!    # the worker two: its runs are tried again on one, within the lease of 30 s
  triggerctl runs
  triggerctl dashboard

Ctrl-C stops the demo.

END

wait $daemon
