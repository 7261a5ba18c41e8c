"""One target under atheris. It keeps the first input of each kind of failure, and carries on."""

import random
import resource
import signal
import sys
import traceback
from pathlib import Path

import atheris

from tests.fuzz.inputs import load
from tests.fuzz.json_changes import with_changed_json

MAX_INPUT = 8192
CPU_SECONDS = 2  # for one input. Time on the clock would take a busy machine for a hang
STUCK_SECONDS = 600  # on the clock, for an input that waits for something or cannot be interrupted
MEMORY_MIB = 1024


class Hang(BaseException):
    """No Exception, so that the code under test cannot take it for bad input."""


def hang(*_):
    raise Hang(f"more than {CPU_SECONDS} s of CPU")


def kind_of(error):
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if "site-packages" not in frame.filename and frame.filename != __file__]
    place = next(
        (frame for frame in reversed(ours) if Path(frame.filename).is_relative_to(Path.cwd())), frames[-1]
    )
    where = place.name if isinstance(error, Hang) else place.lineno  # the timer can strike at any line
    return f"{type(error).__name__}-{Path(place.filename).stem}-{where}"


def guarded(check, findings):
    def limited(data):
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
        try:
            check(data)
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)

    def test_one(data):
        try:
            try:
                limited(data)
            except Hang:  # the first time may have paid for an import, which atheris makes slow
                limited(data)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            if not (kept := findings / kind_of(error)).exists():
                kept.write_bytes(data)
                print(f"FINDING {kept}", file=sys.stderr)
                traceback.print_exception(error)

    return test_one


def mutate(data, most, seed):
    changed = with_changed_json(data, random.Random(seed)) if seed % 2 else None
    return changed if changed and len(changed) <= most else atheris.Mutate(data, most)


def prepare(target, folder):
    for name in ("seeds", "corpus"):
        (folder / name).mkdir(exist_ok=True)
    for number, seed in enumerate(target.SEEDS):
        (folder / "seeds" / str(number)).write_bytes(seed)
    words = (word if isinstance(word, bytes) else word.encode() for word in target.WORDS)
    escaped = ("".join(f"\\x{byte:02x}" for byte in word) for word in words)
    (folder / "dictionary").write_text("".join(f'"{word}"\n' for word in escaped))


def main(name, seconds, folder):
    # libFuzzer looks at the memory only once a second. This turns a sudden leap into a MemoryError.
    resource.setrlimit(resource.RLIMIT_DATA, (2 * MEMORY_MIB * 2**20,) * 2)
    signal.signal(signal.SIGPROF, hang)
    # The block stays open, since much is imported only when it is first needed.
    with atheris.instrument_imports(include=["triggerd", "ctl"]):
        target = load(name)
        prepare(target, folder)
        options = {
            "max_total_time": seconds,
            "max_len": MAX_INPUT,
            "len_control": 20,
            "timeout": STUCK_SECONDS,
            "report_slow_units": STUCK_SECONDS,
            "rss_limit_mb": MEMORY_MIB,
            "dict": folder / "dictionary",
            "artifact_prefix": f"{folder}/findings/",
            "print_final_stats": 1,
        }
        flags = [f"-{key}={value}" for key, value in options.items()]
        command = [name, *flags, str(folder / "corpus"), str(folder / "seeds")]
        atheris.Setup(command, guarded(target.check, folder / "findings"), custom_mutator=mutate)
        atheris.Fuzz()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
