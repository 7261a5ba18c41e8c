"""Tells Slack's ids from names, where a config may hold either."""

import re


def is_channel_id(channel: str) -> bool:
    return bool(re.fullmatch("[CDG][A-Z]*[0-9][A-Z0-9]*", channel))


def is_group_id(handle: str) -> bool:
    return bool(re.fullmatch("S[A-Z]*[0-9][A-Z0-9]*", handle))


def may_be_an_id(text: str) -> bool:
    """An id need have no digit, and a name may be written in capitals. Only Slack can tell those apart."""
    return bool(re.fullmatch("[CDGS][A-Z]{8,}", text))
