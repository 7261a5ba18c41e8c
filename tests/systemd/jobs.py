"""Jobs that the scenarios share."""

# It notes each start, and ends when told to. The file in its private /tmp must last as long.
LONG_COMMAND = """
echo $TRIGGERD_RUN_ID >>/srv/scratch/starts; echo before; echo after >/tmp/note-$TRIGGERD_RUN_ID
until [ -e /srv/scratch/finish ]; do sleep 3; done
cat /tmp/note-$TRIGGERD_RUN_ID
"""
LONG = f"""
[[triggers]]
slug = "long"
concurrency_limit = 5
command = '''{LONG_COMMAND}'''
"""


def start_long(machine):
    run_id = machine.fire("long")["id"]
    machine.until(f"grep -qx {run_id} /srv/scratch/starts")
    return run_id


def finish_whole(machine, *run_ids):
    machine.sh("touch /srv/scratch/finish")
    for run_id in run_ids:
        run = machine.ended(run_id)
        assert (run["status"], run["attempt"], machine.output(run_id)) == ("completed", 1, "before\nafter")
        assert machine.sh(f"grep -cx {run_id} /srv/scratch/starts") == "1"
    machine.sh("rm /srv/scratch/finish")


def is_running(machine):
    return machine.attempt("pgrep -f 'scratch/finis[h]'").returncode == 0
