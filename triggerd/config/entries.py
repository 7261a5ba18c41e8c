"""Finds the triggers, agents and connections in the files, however they were laid out."""

from collections.abc import Iterator

from triggerd.config.files import Entry, File
from triggerd.config.spellings import canonical_key, snake_case
from triggerd.model.config import Problem
from triggerd.model.errors import did_you_mean
from triggerd.model.text import quoted

_SECTIONS = ("include", "daemon", "api", "agents", "connections", "triggers")


def unknown_sections(file: File) -> Iterator[Problem]:
    for key, value in file.document.items():
        if snake_case(key) not in (*_SECTIONS, "trigger"):
            message = f"unknown top-level key {quoted(key)} is ignored.{did_you_mean(key, _SECTIONS)}"
            yield Entry(file, (key,), value).problem(message)


def named_entries(files: list[File], table: str, errors: list[Problem]) -> dict[str, Entry]:
    """The `[table.NAME]` entries. Of two with one name, the first."""
    entries: dict[str, Entry] = {}
    for section in (section for file in files for section in file.sections(table)):
        if not isinstance(section.value, dict):
            errors.append(section.problem(f"write each as a table with a name: [{table}.NAME]"))
            continue
        for name in section.value:
            if name in entries:
                errors.append(duplicate(section.child(name), name, entries[name]))
            else:
                entries[name] = section.child(name)
    return entries


def trigger_entries(file: File) -> Iterator[tuple[Entry, str | None]]:
    """Each trigger, and what is wrong with the way that it is laid out."""
    advice = "write [[triggers]], with double brackets, above each trigger"
    for key, value in file.document.items():
        if (name := snake_case(key)) not in ("triggers", "trigger"):
            continue
        section = Entry(file, (key,), value)
        if isinstance(value, list):
            for index, item in enumerate(value):
                yield section.child(index), None if isinstance(item, dict) else f"not a table; {advice}"
        elif name == "trigger" and isinstance(value, dict):
            yield section, None
        else:
            yield section, f"[{key}] is not a list of triggers; {advice}"


def written_slug(entry: Entry) -> str | None:
    if not isinstance(entry.value, dict):
        return None
    slug = entry.value.get("slug")
    if slug is None:
        slug = next((value for key, value in entry.value.items() if canonical_key(key) == "slug"), None)
    return slug.strip() or None if isinstance(slug, str) else None


def secret_names(entry: Entry) -> Iterator[str]:
    """What a bad entry seems to name as secrets. The fault may be a typo in that very key."""
    for key, value in entry.value.items() if isinstance(entry.value, dict) else ():
        if did_you_mean(snake_case(key), ("secret_env", "secrets", "bot_token_env")):
            yield from (
                name.strip()
                for name in (value if isinstance(value, list) else [value])
                if isinstance(name, str)
            )


def duplicate(entry: Entry, name: str, first: Entry) -> Problem:
    place = f"{first.file.path}:{first.file.line(first.place)}"
    return entry.problem(
        f"duplicate: already defined at {place}, which wins; rename or remove this one", name
    )
