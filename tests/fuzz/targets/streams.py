"""What a CLI prints and writes down: its reports and its transcript do not depend on how that is cut."""

import json
import os

import msgspec
import trio

from tests.fuzz.inputs import JSON_WORDS, joined, parts, pieces
from tests.runner.replay import RECORDINGS, recording
from triggerd.model.definitions.agent import Agent
from triggerd.model.text import printable
from triggerd.runner.attempt import Attempt, Channel, Turn
from triggerd.runner.endings import Exited
from triggerd.runner.links.link import Ended
from triggerd.runner.links.messages import Tell, numbered, raw
from triggerd.runner.order import Order
from triggerd.runner.presets.clis import CLIS
from triggerd.runner.presets.documents import objects_in
from triggerd.runner.presets.output import CliOutput
from triggerd.runner.presets.progress import Progress
from triggerd.runner.presets.transcript import Transcript
from triggerd.runner.results import outcome_of
from triggerd.runner.stop import Stop


def seeds(path):
    """Its first line names the session. A few of the others follow, since short inputs are tried faster."""
    recorded = recording(path.parent.name, path.stem)
    lines, journal = recorded["stdout"], [json.dumps(each) for each in recorded["journal"]]
    step = len(lines) if lines[:1] == ["{"] else 4
    for number, start in enumerate(range(1, len(lines), step)):
        chosen = [[lines[0], *lines[start : start + step]], recorded["stderr"][:4], journal[3 * number :][:3]]
        yield joined(path.parent.name, *map("\n".join, chosen))


SEEDS = [seed for path in sorted(RECORDINGS.glob("*/*.json")) for seed in seeds(path)]
WORDS = [
    *[
        *JSON_WORDS,
        "\n{\n",
        "\n}\n",
        '{\n  "session_id"',
        "\r\n",
        "\x1b[",
        "\x1b]0;",
        "\x07",
        b"\xef\xbb\xbf",
        "429",
    ],
    *["retry in 1h2m", "try again at Dec 31st, 9999 11:59 PM", "Error:", "Options:", "usage limit", "9" * 20],
]


def check(data):
    preset, out, errors, journal = parts(data, 4)
    preset = preset.decode("latin-1")
    if preset not in CLIS:
        return False
    whole, cut = trio.run(read_both_ways, preset, out, errors, journal)
    assert whole == cut

    shown = transcript([out])
    assert printable(rest := shown.replace("\n", "").replace("\t", "")) == rest
    assert transcript(pieces(out)) == shown
    return bool(whole[0])


async def read_both_ways(preset, out, errors, journal):
    whole = read(preset, [out] if out else [], [errors] if errors else [], journal)
    return whole, read(preset, pieces(out), pieces(errors), journal)


def read(preset, out, errors, journal):
    reports, agent = [], Agent(name="a", preset=preset, max_cost=5, price={"input": 1, "output": 2})
    order = Order(run_id=1, trigger="t", source="manual", agent=agent, max_log=0, max_body=0)
    with open(os.devnull, "wb") as log:
        attempt = Attempt(order, Channel(stop=Stop(), report=reports.append, invoke=None), None, log)
        decoder, progress = CLIS[preset].decoder(), Progress(Turn(attempt=attempt, agent=agent, variables={}))
        output = CliOutput(log, decoder, progress)
        for chunk in out:
            output.write(chunk)
        for chunk in errors:
            output.write_error(chunk)
        output.close()
    for record in (record for line in journal.split(b"\n") for record in objects_in(line)):
        decoder.totals_in(record)
        progress.take(decoder.read_journal(record))
    progress.take(decoder.close(0))
    progress.book()
    ended = Ended(outcome_of(Exited(0), progress.result(), output.cause))
    failure = progress.failure or progress.limit
    for report in [*reports, ended]:  # each must reach the daemon as what it is
        assert type(numbered(Tell("o", 1, 0, raw(report))).report) is type(report)
    return msgspec.json.encode(reports) if reports else None, ended, failure and failure.message


def transcript(chunks):
    renderer = Transcript()
    return (b"".join(map(renderer.feed, chunks)) + renderer.close(0.5)).decode()
