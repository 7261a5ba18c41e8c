import pytest

from triggerd.model.definitions.trigger import Trigger
from triggerd.schedule.words import MAX_WIDTH, describe, describe_cron


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("30 2 * * *", "daily at 02:30"),
        ("15 30 1 * * *", "daily at 01:30:15"),
        ("0 1,5,9,20 * * *", "daily at 01:00, 05:00, 09:00 and 20:00"),
        ("0 9 * * 1-5", "weekdays at 09:00"),
        ("0 6 * * sat-sun", "weekends at 06:00"),
        ("0 0 * * 5-7", "Fri-Sun at 00:00"),
        ("@weekly", "Sundays at 00:00"),
        ("0 0 1,22 * *", "monthly on the 1st and 22nd at 00:00"),
        ("0 18 LW * *", "monthly on the last weekday at 18:00"),
        ("0 0 * * 5#2", "monthly on the 2nd Friday at 00:00"),
        ("0 0 11 3-6 *", "the 11th in Mar-Jun at 00:00"),
        ("* * * * * *", "every second"),
        ("*/15 * * * * *", "every 15 seconds"),
        ("* * * * *", "every minute"),
        ("*/5 9-17 * * 1-5", "every 5 minutes 09:00-17:55 on weekdays"),
        ("* 1,5 * * *", "every minute in hours 01 and 05"),
        ("@hourly", "hourly"),
        ("15,45 * * * *", "hourly at :15 and :45"),
        ("45 */6 * * *", "every 6 hours at :45"),
        ("30 1-23/2 * * *", "every 2 hours 01:30-23:30"),
        ("30 * * * * *", "at 30 seconds past the minute"),
        # A step that does not divide the hour is not "every 45 minutes".
        ("*/45 * * * *", "hourly at :00 and :45"),
        # Both day fields: ORed, unless one starts with *.
        ("0 0 13 * 5", "Fridays and the 13th at 00:00"),
        ("0 0 1-31 * 1", "daily at 00:00"),
        ("0 0 1-31/2 * 1", "Mondays and odd dates at 00:00"),
        ("0 0 */2 * 1", "Mondays falling on odd dates at 00:00"),
    ],
)
def test_a_cron_expression_is_put_in_words(expression, words):
    assert describe_cron(expression) == words


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"type": "cron", "cron": ("0 9 * * 1-5", "0 11 * * 6")}, "weekdays at 09:00; Saturdays at 11:00"),
        ({"type": "cron", "cron": ("0  0 */3 * 1-5",)}, "0 0 */3 * 1-5"),
        ({"type": "interval", "interval": 300}, "every 5m"),
        ({"type": "once", "at": "2027-03-01T08:00Z", "zone": "Europe/Berlin"}, "once at 2027-03-01 09:00"),
        ({"type": "webhook", "auth": "github"}, "github webhook"),
        ({"type": "webhook"}, "signed webhook"),
        ({"type": "manual"}, "by hand"),
        ({"type": "post_deploy", "repository": "a/b", "environment": "prod"}, "deploy of a/b to prod"),
        ({"type": "row", "table_name": "logs/*"}, "row in logs/*"),
        ({"type": "slack_message_posted", "channels": ("ops", "#dev")}, "Slack message in #ops, #dev"),
        ({"type": "slack_agent_mentioned", "slack_handle": "oncall"}, "Slack @oncall mention"),
    ],
)
def test_every_type_of_trigger_is_put_in_words(keys, words):
    assert describe(Trigger(slug="job", **keys)) == words


def test_words_stay_one_short_line():
    words = describe(Trigger(slug="job", type="row", table_name="\x1b[2J\n" + "x" * 200))
    assert words.isprintable()
    assert len(words) == MAX_WIDTH
