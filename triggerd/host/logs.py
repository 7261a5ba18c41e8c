"""The daemon's own log on standard error: for a terminal, for the journal, or as JSON."""

import json
import logging
import os
import sys
import time

from triggerd.model.text import printable
from triggerd.model.times import iso

_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3, logging.CRITICAL: 2}
_FIELDS = ("trigger", "run_id", "status", "reason", "connection")


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json
        self._journal = _writes_to_journal()

    def format(self, record: logging.LogRecord) -> str:
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        level = record.levelname.lower()
        # The journal takes the priority from this prefix, and adds a timestamp of its own.
        prefix = f"<{_PRIORITIES.get(record.levelno, 6)}>" if self._journal else ""
        if self._as_json:
            entry = {"time": iso(record.created), "level": level, "message": record.getMessage()}
            entry |= {field: value for field in _FIELDS if (value := getattr(record, field, None))}
            return prefix + json.dumps(entry | ({"traceback": trace} if trace else {}))
        if not self._journal:
            prefix = f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime(record.created))} {level:<7} "
        return "\n".join(prefix + printable(line) for line in [record.getMessage(), *trace.splitlines()])


def _writes_to_journal() -> bool:
    try:
        stderr = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stderr.st_dev}:{stderr.st_ino}"


def set_up_logging(log_format: str = "text") -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(as_json=log_format == "json"))
    # Libraries stay at WARNING: httpx logs URLs at INFO, and those can hold a secret.
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("triggerd").setLevel(logging.INFO)
    # No line shows these, and collecting them is half the cost of one.
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
    logging._srcfile = None
    logging.raiseExceptions = False  # a log on a full disk stops nothing
