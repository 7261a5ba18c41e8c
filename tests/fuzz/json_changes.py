"""Changes to single bytes mostly break JSON, and so never reach the code that looks into it. These keep it whole."""

import json
import re

from tests.fuzz.inputs import SEPARATOR

_MARK = "\ue0ff"
_ODD = [
    *[
        "null",
        "true",
        "0",
        "-1",
        "429",
        "1.10",
        "1e999",
        "1e300",
        "NaN",
        "9" * 19,
        "9" * 400,
        "[]",
        "{}",
        "[[]]",
    ],
    *[
        "[null]",
        "[{}]",
        '{"": {}}',
        '""',
        '" "',
        '"1"',
        r'"\u0000"',
        r'"\ud800"',
        r'"\u001b[2J\r\n"',
        '"\u0663"',
    ],
    *("[" * depth + "]" * depth for depth in (63, 70, 900, 1100)),
]


def with_changed_json(data, random):
    """None if the line that was picked is no JSON."""
    lines = re.split(b"([\n%b])" % SEPARATOR, data)
    candidates = [index for index, line in enumerate(lines) if line[:1] in (b"{", b"[")]
    try:
        index = random.choice(candidates)
        root = [json.loads(lines[index])]
        places = list(_places(root))
        (holder, key), (other, other_key) = random.choice(places), random.choice(places)
        new = random.choice([random.choice(_ODD), json.dumps(other[other_key])])
        match random.randrange(6):
            case 0 if holder is not root:
                del holder[key]
            case 1 if isinstance(holder, dict):
                holder[str(other_key)] = _MARK
            case 2 if isinstance(holder, list):
                holder.append(_MARK)
            case _:
                holder[key] = _MARK
        lines[index] = json.dumps(root[0], separators=(",", ":")).replace(json.dumps(_MARK), new).encode()
    except (IndexError, ValueError, RecursionError):
        return None
    return b"".join(lines)


def _places(holder, depth=0):
    for key, value in holder.items() if isinstance(holder, dict) else enumerate(holder):
        yield holder, key
        if isinstance(value, dict | list) and depth < 16:
            yield from _places(value, depth + 1)
