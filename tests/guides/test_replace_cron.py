"""docs/guides/replace-cron.md, from top to bottom, with a real mail server."""

import re

from tests.guides.reader import GUIDES, Reader
from tests.harness import wait_for
from tests.notifications.services import smtp_server


def test_the_crontab_moves_over_and_a_failure_is_mailed(daemon):
    reader = Reader(daemon)
    crontab = reader.home / "the-crontab"
    crontab.write_text(re.search(r"(?s)```crontab\n(.*?)```", (GUIDES / "replace-cron.md").read_text())[1])
    reader.program("crontab", f"case $1 in -l) cat {crontab};; -r) rm {crontab};; *) exit 1;; esac")
    (reader.home / "bin").mkdir()
    reader.program("backup", "echo 12 files saved")
    (reader.programs / "backup").rename(reader.home / "bin/backup")

    imported = reader.step(2)
    assert re.search("backup +daily at 02:30", imported) and "warning" not in imported
    assert "12 files saved" in reader.step(3) and not crontab.exists()
    with smtp_server() as box:
        reader.changes = {"mailtos://USER:PASSWORD@smtp.example.com": f"mailto://127.0.0.1:{box.port}"}
        reader.step(4)
        assert [mail["To"] for mail in box.mails] == ["ops@example.com"]
        assert re.search("drill +✗ failed", reader.step(5))
        wait_for(lambda: len(box.mails) == 3, "the failure and the recovery")
        failure, recovery = box.mails[1:]
        assert "failed" in failure["Subject"] and "all-clear" in failure.get_content()
        assert "recovered" in recovery["Subject"]
        assert "All is well" in reader.step(6)
    assert (daemon.trigger("backup")["retries"], reader.is_at_the_end) == (1, True)
