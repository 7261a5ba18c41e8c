"""A minted secret, on its only showing."""

from ctl.display.screen import Screen
from ctl.display.spans import BOLD, Span


def show_secret(screen: Screen, owner: str, secret: str, url: str | None) -> None:
    screen.say("The secret of ", Span(owner, BOLD), ", shown only this once:")
    screen.line()
    screen.line("  ", Span(secret, BOLD))
    if url:
        screen.line()
        screen.hint("Enter it at the sender, with the URL", url)
