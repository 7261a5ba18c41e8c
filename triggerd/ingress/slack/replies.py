"""Posts a run's summary in the thread that fired it."""

import re
from typing import Any

import trio

from triggerd.ingress.slack.web_api import Postponed, Refused, SlackError, Unreachable, WebApi
from triggerd.model.wire import RunJson

MAX_TEXT = 40_000
PAUSES = (1, 2, 5, 15, 60)  # between tries


def reply_text(run: RunJson) -> str:
    summary = run["summary"] or ""
    if run["status"] != "completed" or not summary.strip():
        ending = f"Run {run['id']} {run['status'].replace('_', ' ')}"
        summary = f"{ending}: {summary}" if summary.strip() else f"{ending}."
    # Unescaped, a job that prints <!channel> would ping everyone.
    text = summary.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return text if len(text) <= MAX_TEXT else re.sub("&[a-z]*$", "", text[: MAX_TEXT - 1]) + "…"


async def post_reply(api: WebApi, run: RunJson, slack: dict[str, Any]) -> SlackError | None:
    """Gives the reason if this reply cannot be posted. Raises if nothing can, so that it may wait."""
    for pause in (*PAUSES, None):
        if pause is None:
            await api.get("auth.test")  # an outage must not use up the last try
        try:
            await api.post(
                "chat.postMessage",
                channel=slack["channel_id"],
                thread_ts=slack["thread_ts"],
                text=reply_text(run),
                unfurl_links=False,  # or Slack would fetch whatever address the job printed
                unfurl_media=False,
            )
        except (Refused, Unreachable) as error:
            if pause is None and isinstance(error, Postponed):
                raise
            if pause is None or isinstance(error, Refused):
                return error
            await trio.sleep(pause)
        else:
            break
    return None
