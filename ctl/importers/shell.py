"""What can be told from the command part of a crontab line."""

import re
from posixpath import basename, splitext

_UP_TO_INPUT = re.compile(r"(?:\\.?|[^\\%])*+")
_QUOTED = re.compile(r"""\\.|'[^']*+'|"(?:\\.|[^"\\])*+"?""")

_PREPARES = re.compile(r"cd|test|\[+|\.|source|export|sleep|command|umask|if|then")
_RUNS_ANOTHER = re.compile(r"(ba|da|z)?sh|(python|php|perl|ruby|node)[\d.]*|env|exec|(io)?nice|nohup|sudo")
_COMMON = re.compile(r"run-parts|timeout|flock|chronic|curl|wget|docker|rsync|for|while|set|eval|time")
_WRAPS = re.compile(r"timeout|flock|chronic|-.*|\d.*|.*=.*|.*\.lock")


def split_input(text: str) -> tuple[str, str]:
    """The command and its standard input. The first bare % parts them, and later ones break lines."""
    match = _UP_TO_INPUT.match(text)
    end = match.end() if match else 0
    command = re.sub(r"\\([%\\])", r"\1", text[:end])
    stdin = re.sub(r"\\.|%", lambda part: {"%": "\n", r"\%": "%"}.get(part[0], part[0]), text[end + 1 :])
    return command, stdin.removesuffix("\n") + "\n" if stdin else ""


def is_cut(text: str) -> bool:
    return not _UP_TO_INPUT.fullmatch(text)


def without_comment(command: str) -> str:
    outline = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), command)
    return command[: comment.start()] if (comment := re.search(r"\s#", outline)) else command


def is_well_known(word: str) -> bool:
    """Whether commands often start with it, whatever this host has installed."""
    return any(known.fullmatch(word) for known in (_PREPARES, _RUNS_ANOTHER, _COMMON))


def program_name(command: str) -> str:
    """A slug from the program that does the work: `cd /srv && nice ./Backup.sh -v` gives `backup`.

    A crontab that is imported again must get the same slugs, or its jobs lose their history.
    """
    program = splitext(words[0])[0] if (words := program_words(command)) else ""
    return re.sub("[^a-z0-9_]+", "-", program.lower())[:40].strip("-_") or "job"


def program_words(command: str) -> list[str]:
    """The program that does the work, and what follows it."""
    for step in re.split(r"&&|\|\||;", command):
        words = re.findall(r"""[^\s"'(){}]+""", step)
        if not words or _PREPARES.fullmatch(words[0]):
            continue
        for index, word in enumerate(map(basename, words)):
            if not _RUNS_ANOTHER.fullmatch(word) and not _WRAPS.fullmatch(word):
                return [word, *words[index + 1 :]]
    return []
