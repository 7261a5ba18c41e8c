"""`triggerctl list` with 20 triggers, beside the same interpreter doing nothing.

Both run in a bare virtual environment: the import hooks of an editable install would slow down
`python -c pass`, and so flatter the ratio.
"""

import subprocess
import sysconfig
import venv
from functools import partial
from pathlib import Path

from tests.bench.report import Row, times
from tests.bench.rig import milliseconds
from tests.harness import ROOT

TRIGGER = '[[triggers]]\nslug = "job-{0}"\ncron = "{0} 3 1 * *"\ncommand = "true"\n'


def measure(bench):
    daemon = bench.daemon().start("".join(map(TRIGGER.format, range(20))))
    env = daemon.env | {"TRIGGERD_SOCKET": str(daemon.socket)}
    run, python = partial(subprocess.check_output, env=env, cwd=daemon.folder), _bare_python(bench.folder())
    triggerctl = Path(sysconfig.get_path("scripts"), "triggerctl")
    commands = {"list": [python, triggerctl, "list"], "pass": [python, "-c", "pass"]}
    assert b"job-19" in run(commands["list"])
    took = bench.in_turn(partial(milliseconds, run), commands, rounds=20)
    return [Row("triggerctl list", "ms", took["list"], "python -c pass", took["pass"], times(8), times(4))]


def _bare_python(folder):
    venv.create(folder, symlinks=True)
    [packages] = folder.glob("lib/*/site-packages")
    (packages / "paths.pth").write_text(f"{ROOT}\n{sysconfig.get_path('purelib')}\n")
    return folder / "bin" / "python"
