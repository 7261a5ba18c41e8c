"""The user that a job runs as."""

import os
import pwd

from msgspec import Struct

from triggerd.model.errors import CannotRun
from triggerd.model.text import quoted


class Account(Struct, frozen=True):
    name: str
    uid: int
    gid: int
    groups: list[int]
    home: str


def find_account(user: str | None) -> Account | None:
    """None where the job runs as the daemon does. It may block on a directory service."""
    if user is None:
        return None
    try:
        entry = pwd.getpwuid(int(user)) if user.isdecimal() else pwd.getpwnam(user)
    except (KeyError, ValueError):
        raise CannotRun(
            f"there is no user {quoted(user)} on this machine; create it, or change `user`"
        ) from None
    if os.geteuid() == 0:
        groups = os.getgrouplist(entry.pw_name, entry.pw_gid)
        return Account(entry.pw_name, entry.pw_uid, entry.pw_gid, groups, entry.pw_dir)
    if entry.pw_uid != os.geteuid():
        raise CannotRun(
            f"cannot run as {quoted(user)}: the daemon is not root; run it as root, or remove `user`"
        )
    return None
