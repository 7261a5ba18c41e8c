import random
import re

import pytest

from triggerd.ingress.slack.markdown import to_mrkdwn


@pytest.mark.parametrize(
    ("markdown", "mrkdwn"),
    [
        (
            "**bold**, *light*, ***both***, ~~gone~~, __two words__",
            "*bold*, _light_, *_both_*, ~gone~, *two words*",
        ),
        ("**a *b* `c`** and **x**", "*a _b_ `c`* and *x*"),
        (
            "## The **plan**\r\n- one\n  * two\n- [x] done\n1. first",
            "*The plan*\n• one\n  • two\n☑ done\n1. first",
        ),
        ("> **said**\n---", "&gt; *said*\n──────────"),
        ("[the `docs`](https://e.example/a_(b)?c=1&d=|)", "<https://e.example/a_(b)?c=1&amp;d=%7C|the docs>"),
        ("[app.py](src/app.py:3) <https://e.example>", "app.py (src/app.py:3) https://e.example"),
        ("`**kwargs` and `a < b`", "`**kwargs` and `a &lt; b`"),
        ("```python\n# x = a**b**c\n- <y>\n```\n# Next", "```\n# x = a**b**c\n- &lt;y&gt;\n```\n*Next*"),
        ("~~~\nnever closed", "```\nnever closed\n```"),
        ("| a | **long** |\n|---|:-:|\n| three | b\\|c |", "```\na      long\nthree  b|c\n```"),
    ],
)
def test_markdown_becomes_mrkdwn(markdown, mrkdwn):
    assert to_mrkdwn(markdown) == mrkdwn


def test_a_commands_plain_output_stays_as_it_is():
    text = "pkg/__init__.py  2 * 3 * 4\n    C:\\temp\\*.txt  a_b_c 2**8 #1\n| half a table\n-v\n\n30 2 * * *"
    assert to_mrkdwn(text) == text


def test_the_only_angle_brackets_hold_a_web_address():
    pieces = [
        "<",
        ">",
        "!channel",
        "@U1",
        "<!here>",
        "[",
        "](",
        ")",
        "https://e",
        "|",
        "`",
        "```",
        "**",
        "\n",
        "# ",
        " ",
    ]
    rng = random.Random(1)
    texts = ["[<!here>](https://e><!channel)", "[x](!channel)", "[x](@U1)", "|<@U1>|\n|-|"]
    for text in texts + ["".join(rng.choices(pieces, k=14)) for _ in range(5000)]:
        assert not re.search("[<>]", re.sub(r"<https?://[^<>]*>", "", to_mrkdwn(text))), text
