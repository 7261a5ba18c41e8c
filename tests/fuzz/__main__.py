"""`make fuzz`: runs each target in a process of its own, and sums up what they found."""

import argparse
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from resource import RUSAGE_CHILDREN, getrusage

from tests.fuzz.inputs import TARGETS, load


def fuzz(name, seconds, folder):
    """Prints the target's row, and says whether it came through."""
    findings, log = folder / "findings", folder / "log"
    shutil.rmtree(findings, ignore_errors=True)
    findings.mkdir(parents=True)
    started, spent = time.monotonic(), cpu_seconds()
    with log.open("w") as output:
        command = [sys.executable, "-m", "tests.fuzz.fuzzer", name, str(seconds), folder]
        failed = subprocess.run(command, stdout=output, stderr=output).returncode
    runs = re.search(rb"number_of_executed_units: (\d+)", log.read_bytes())
    found = sorted(findings.iterdir())
    print(
        f"{name:<12}{(time.monotonic() - started) / 60:5.1f} min {cpu_seconds() - spent:5.0f} CPU s "
        f"{int(runs[1]) if runs else 0:>11,} inputs {len(found):3} findings",
        *found,
        *[f"see {log}"] * bool(failed or found),
        sep="\n  ",
        flush=True,
    )
    return not (failed or found)


def cpu_seconds():
    return sum(getrusage(RUSAGE_CHILDREN)[:2])


def main():
    parser = argparse.ArgumentParser(prog="make fuzz ARGS=", description="Fuzz triggerd's parsers.")
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"of {', '.join(TARGETS)}; all if none")
    parser.add_argument("--seconds", type=int, default=600, help="for each target (600)")
    parser.add_argument("--replay", type=Path, metavar="FILE", help="give the targets this one input instead")
    arguments = parser.parse_args()
    if unknown := set(arguments.targets) - set(TARGETS):
        parser.error(f"there is no target {min(unknown)}; choose from {', '.join(TARGETS)}")
    if arguments.seconds < 1:
        parser.error("--seconds must be 1 or more")
    names = arguments.targets or TARGETS
    if arguments.replay:
        for name in names:
            load(name).check(arguments.replay.read_bytes())
        return 0
    passed = [fuzz(name, arguments.seconds, Path("build/fuzz", name)) for name in names]
    return 0 if all(passed) else 1


sys.exit(main())
