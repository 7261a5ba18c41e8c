"""Tells one boot of the host from the next, whatever the clock did in between."""

from pathlib import Path

BOOT_ID_FILE = Path("/proc/sys/kernel/random/boot_id")


def boot_id() -> str:
    return BOOT_ID_FILE.read_text().strip()
