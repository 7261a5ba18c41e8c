"""Runs the benchmarks, all or those named, and prints each figure beside its peer's and its goals."""

import argparse
import sys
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
    "upgrade",
    "rows",
    "batch",
    "large_body",
    "presets",
    "sandbox",
    "ending",
    "runner",
)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.bench", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--rounds", type=int, help="turns for each side (default: 3 to 20, by benchmark)")
    parser.add_argument(
        "--under",
        default="",
        metavar="COMMAND",
        help="run each daemon under this, with {n} for its number: 'py-spy record -o daemon-{n}.svg --'",
    )
    parser.add_argument("--alone", action="store_true", help="leave out the other programs, as for a profile")
    options = parser.parse_args()
    if unknown := sorted(set(options.names) - set(NAMES)):
        parser.error(f"there is no benchmark {unknown[0]}; choose from {', '.join(NAMES)}")
    if options.rounds is not None and options.rounds < 1:
        parser.error("--rounds must be at least 1")

    print(report.machine(), end="\n\n", flush=True)
    rows = []
    for name in options.names or NAMES:
        module = import_module(f"tests.bench.{name}")
        print(f"{name}: {module.__doc__.splitlines()[0]}", file=sys.stderr)
        try:
            with Bench(options.rounds, options.under, options.alone) as bench:
                rows += module.measure(bench)
        except MissingPeer as missing:
            print(f"{name}: skipped: {missing}, or pass --alone", file=sys.stderr)
    print(f"\n{report.table(rows)}")


if __name__ == "__main__":
    main()
