"""Posts a run's summary in the thread that fired it."""

import re
from typing import Any

import trio

from triggerd.ingress.slack.web_api import Unreachable, WebApi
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


async def post_reply(api: WebApi, run: RunJson, slack: dict[str, Any]) -> None:
    for pause in (*PAUSES, None):
        try:
            await api.post(
                "chat.postMessage",
                channel=slack["channel_id"],
                thread_ts=slack["thread_ts"],
                text=reply_text(run),
                unfurl_links=False,  # or Slack would fetch whatever address the job printed
                unfurl_media=False,
            )
            return
        except Unreachable:
            if pause is None:
                raise
            await trio.sleep(pause)
