"""Tells Slack's ids from names, where a config may hold either. With no digit, it is a name in capitals."""

import re


def is_channel_id(channel: str) -> bool:
    return bool(re.fullmatch("[CDG][A-Z]*[0-9][A-Z0-9]*", channel))


def is_group_id(handle: str) -> bool:
    return bool(re.fullmatch("S[A-Z]*[0-9][A-Z0-9]*", handle))
