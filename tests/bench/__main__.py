"""Runs the benchmarks, all or those named, and prints each figure beside its peer's and its goals."""

import argparse
import os
import sys
import time
import traceback
from importlib import import_module

from tests.bench import report
from tests.bench.rig import Bench, MissingPeer

NAMES = (
    "burst",
    "latency",
    "crash",
    "lateness",
    "startup",
    "cli",
    "idle",
    "scale",
    "finished",
    "timeline",
    "upgrade",
    "rows",
    "batch",
    "large_body",
    "presets",
    "sandbox",
    "ending",
    "runner",
    "cluster",
    "fleet",
)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.bench", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--rounds", type=int, help="turns for each side (default: 1 to 30, by benchmark)")
    parser.add_argument(
        "--under",
        default="",
        metavar="COMMAND",
        help="run each daemon under this, with {n} for its number: 'py-spy record -o daemon-{n}.svg --'",
    )
    parser.add_argument("--alone", action="store_true", help="leave out the other programs, as for a profile")
    parser.add_argument(
        "--smoke", action="store_true", help="one round at a twentieth of the size, only to see that all runs"
    )
    options = parser.parse_args()
    if options.smoke:
        os.environ["BENCH_SMOKE"], options.rounds = "1", 1
    if unknown := sorted(set(options.names) - set(NAMES)):
        parser.error(f"there is no benchmark {unknown[0]}; choose from {', '.join(NAMES)}")
    if options.rounds is not None and options.rounds < 1:
        parser.error("--rounds must be at least 1")

    print(report.machine(), end="\n\n", flush=True)
    rows, failed, began = [], [], time.monotonic()
    for name in options.names or NAMES:
        module, started = import_module(f"tests.bench.{name}"), time.monotonic()
        print(f"{name}: {module.__doc__.splitlines()[0]}", file=sys.stderr)
        try:
            with Bench(options.rounds, options.under, options.alone) as bench:
                rows += module.measure(bench)
        except MissingPeer as missing:
            print(f"{name}: skipped: {missing}, or pass --alone", file=sys.stderr)
        except Exception:  # the others' figures are still worth having
            traceback.print_exc()
            failed.append(name)
        print(f"{name}: took {time.monotonic() - started:.0f} s", file=sys.stderr)
    print(f"\n{report.table(rows)}\n\nThat took {(time.monotonic() - began) / 60:.1f} minutes.")
    sys.exit(f"These did not finish: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
