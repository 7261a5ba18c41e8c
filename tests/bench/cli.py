"""`triggerctl list` with 20 triggers, beside the released version and the same interpreter doing nothing.

All run in a bare virtual environment: the import hooks of an editable install would slow down
`python -c pass`, and so flatter the ratio. Each version asks a daemon of its own.
"""

import subprocess
import sysconfig
import venv
from functools import partial
from pathlib import Path

from tests.bench.report import Row, times
from tests.bench.rig import RELEASED, milliseconds
from tests.harness import ROOT

TRIGGER = '[[triggers]]\nslug = "job-{0}"\ncron = "{0} 3 1 * *"\ncommand = "true"\n'


def measure(bench):
    ctl, toml = triggerctl(bench), "".join(map(TRIGGER.format, range(20)))
    sides = {name: partial(ctl, daemon.start(toml), "list") for name, daemon in bench.versions().items()}
    assert all(b"job-19" in side() for side in sides.values())
    sides["pass"] = partial(subprocess.check_output, [_bare_python(bench.folder()), "-c", "pass"])
    took = bench.in_turn(milliseconds, sides, rounds=30)
    row = partial(Row, "triggerctl list", "ms", took["triggerd"])
    return [
        row(RELEASED, took.get(RELEASED), times(1)),
        row("python -c pass", took["pass"], times(8), times(4)),
    ]


def triggerctl(bench):
    """Gives a function that runs it for a daemon, in that daemon's version."""
    command = [_bare_python(bench.folder()), Path(sysconfig.get_path("scripts"), "triggerctl")]

    def run(daemon, *arguments):
        env = daemon.env | {"TRIGGERD_SOCKET": str(daemon.socket)}
        return subprocess.check_output([*command, *arguments], env=env, cwd=daemon.folder)

    return run


def _bare_python(folder):
    venv.create(folder, symlinks=True)
    [packages] = folder.glob("lib/*/site-packages")
    (packages / "paths.pth").write_text(f"{ROOT}\n{sysconfig.get_path('purelib')}\n")
    return folder / "bin" / "python"
