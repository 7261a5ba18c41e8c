"""Passes a run's output on: untouched into a file or a pipe, and tamed on a terminal."""

from collections.abc import Iterable, Iterator

from ctl.display.screen import Screen
from triggerd.client import Client
from triggerd.client.stream import Stream
from triggerd.model.terminal import Tamer


def open_log(
    client: Client, run_id: int, screen: Screen, *, follow: bool, text: bool | None = None
) -> Stream[bytes]:
    """A terminal gets the transcript, unless `text` says otherwise."""
    as_text = screen.is_terminal if text is None else text
    return client.log(run_id, follow=follow, format="text" if as_text else "raw", escapes=screen.is_terminal)


def show_output(screen: Screen, chunks: Iterable[bytes]) -> bool:
    """Returns whether there was any."""
    last = ""
    if not screen.is_terminal:
        for chunk in chunks:
            screen.bytes(chunk)
            last = "\n"
        return bool(last)
    try:
        for text in tamed(chunks, colour=screen.colour):
            screen.stream.write(text)
            screen.stream.flush()
            last = text[-1:] or last
    finally:
        if last:  # leave the terminal as it was found
            screen.stream.write(("\x1b[0m" if screen.colour else "") + ("" if last == "\n" else "\n"))
            screen.stream.flush()
    return bool(last)


def tamed(chunks: Iterable[bytes], *, colour: bool) -> Iterator[str]:
    tamer = Tamer(colour=colour)
    yield from map(tamer.feed, chunks)
    yield tamer.close()
