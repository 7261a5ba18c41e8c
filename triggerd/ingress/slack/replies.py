"""What the app does in a thread: it marks the message that it takes up, and posts the run's summary."""

import re
from typing import Any

import trio

from triggerd.ingress.slack.markdown import escaped, to_mrkdwn
from triggerd.ingress.slack.web_api import Postponed, Refused, SlackError, Unreachable, WebApi
from triggerd.model.wire import RunJson

MAX_TEXT = 40_000
PAUSES = (1, 2, 5, 15, 60)  # between tries
MARK = "eyes"


def reply_text(run: RunJson) -> str:
    text = to_mrkdwn(run["summary"] or "")
    if run["status"] != "completed" or not text.strip():
        ending = f"Run {run['id']} {run['status'].replace('_', ' ')}"
        text = f"{ending}: {text}" if text.strip() else f"{ending}."
    if url := run.get("pull_request_url"):  # first, where a cut leaves it
        text = f"Pull request: {escaped(url)}\n\n{text}"
    return text if len(text) <= MAX_TEXT else re.sub("(&[a-z]*|<[^<>]*)$", "", text[: MAX_TEXT - 1]) + "…"


async def post_reply(api: WebApi, run: RunJson, slack: dict[str, Any]) -> SlackError | None:
    return await _post(
        api,
        "chat.postMessage",
        channel=slack["channel_id"],
        thread_ts=slack["thread_ts"],
        text=reply_text(run),
        unfurl_links=False,  # or Slack would fetch whatever address the job printed
        unfurl_media=False,
    )


async def mark(api: WebApi, channel: str, timestamp: str) -> SlackError | None:
    error = await _post(api, "reactions.add", channel=channel, timestamp=timestamp, name=MARK)
    needless = any(word in str(error) for word in ("already_reacted", "message_not_found"))
    return None if needless else error


async def _post(api: WebApi, method: str, **arguments: str | bool) -> SlackError | None:
    """Gives the reason if this cannot be posted. Raises if nothing can, so that it may wait."""
    for pause in (*PAUSES, None):
        if pause is None:
            await api.get("auth.test")  # an outage must not use up the last try
        try:
            await api.post(method, **arguments)
        except (Refused, Unreachable) as error:
            if pause is None and isinstance(error, Postponed):
                raise
            if pause is None or isinstance(error, Refused):
                return error
            await trio.sleep(pause)
        else:
            break
    return None
