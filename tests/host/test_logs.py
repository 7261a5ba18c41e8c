import os
import re
import subprocess
import sys

SCRIPT = """
import logging, sys
from triggerd.host.logs import set_up_logging
set_up_logging(sys.argv[1])
logging.getLogger("triggerd.x").warning("from a sender: %s", "a\\nforged \\x1b[2J")
logging.getLogger("httpx").info("POST https://example.com/?key=secret")
"""


def logged(tmp_path, log_format, journal):
    with (tmp_path / "stderr").open("w+") as stderr:
        stat = os.fstat(stderr.fileno())
        stream = f"{stat.st_dev}:{stat.st_ino}" if journal else "1:1"
        command = [sys.executable, "-c", SCRIPT, log_format]
        subprocess.run(command, stderr=stderr, env=os.environ | {"JOURNAL_STREAM": stream}, check=True)
    return (tmp_path / "stderr").read_text()


def test_the_journal_gets_a_priority_and_no_timestamp(tmp_path):
    assert logged(tmp_path, "text", journal=True) == "<4>from a sender: a\\nforged \\x1b[2J\n"


def test_anything_else_gets_a_timestamp_and_a_level(tmp_path):
    assert re.fullmatch(
        r"[-\d]{10}T[:\d]{8}Z warning from a sender: .*\n", logged(tmp_path, "text", journal=False)
    )


def test_json_is_one_object_a_line(tmp_path):
    line = r'\{"time": "[^"]+", "level": "warning", "message": "from a sender: a\\nforged \\u001b\[2J"\}\n'
    assert re.fullmatch(line, logged(tmp_path, "json", journal=False))
