"""The hooks of adnanh/webhook as triggers."""

import os
import re
from collections.abc import Iterator
from typing import Any

import msgspec

from ctl.importers.credentials import Credential, place_of, scheme_for, strongest
from ctl.importers.hook_command import command_keys
from ctl.importers.hooks_file import FROM_ENVIRONMENT, Hook, Parameter, read_hooks
from ctl.importers.parameters import Parameters
from ctl.importers.result import Imported, unused
from ctl.importers.rules import ALWAYS, Translation, translate
from triggerd.model.definitions.trigger import METHODS, SLUG_PATTERN
from triggerd.model.errors import InvalidValue
from triggerd.model.text import quoted

_HANDLED = {field.encode_name for field in msgspec.structs.fields(Hook)}
_TELLING_LENGTH = 8  # a secret this long is not inside another text by chance
_BODY_FORMATS = {"json": "json", "x-www-form-urlencoded": "form", "xml": "xml", "multipart/form-data": "form"}
# What a value from each source can come to that is not what webhook made of it.
_ODD_VALUES = {
    "payload": (
        "JSON null is empty and not <nil>; an object keeps its key order and its <, > and &; "
        "a dot in a name always steps into an object; a form's field that is repeated gives a list; "
        "JSON that is sent as a form, or in a form's `payload`, is read as JSON"
    ),
    "entire-payload": (
        "the entire payload keeps its key order and its <, > and &; a list is not put under `root`; "
        "no body gives {} and not null; text and XML are also under `raw`; a form's `payload` is unpacked"
    ),
    "query": "a query parameter that is repeated gives a list, not its first value",
    "entire-query": "the entire query keeps its order and lacks a token; a repeated name gives a list",
    "header": "a header that is repeated gives all its values, not the first",
}


def import_webhook(text: str) -> Imported:
    return _Hooks(read_hooks(text)).read()


class _Hooks:
    def __init__(self, entries: list[Any]) -> None:
        self._entries = entries
        self._imported = Imported()
        self._ids: set[str] = set()
        self._slugs = {"health", *(str(entry.get("id")) for entry in entries if isinstance(entry, dict))}
        self._secret_names: set[str] = set()
        self._odd_values: dict[str, None] = {}

    def read(self) -> Imported:
        for number, entry in enumerate(self._entries, 1):
            name = entry.get("id") if isinstance(entry, dict) else None
            place = f"hook {quoted(name)}" if isinstance(name, str) else f"hook {number}"
            try:
                notes = self._add(entry)
            except InvalidValue as reason:
                self._imported.leave_out(place, reason)
                continue
            for note in dict.fromkeys(notes):
                self._imported.note(place, note)
        for note in self._odd_values:
            self._imported.note("unlike under webhook", note)
        return self._imported

    def _add(self, entry: Any) -> list[str]:
        try:
            hook = msgspec.convert(entry, Hook, strict=False)
        except msgspec.ValidationError as error:
            raise InvalidValue(f"it is not written as webhook expects: {error}") from None
        slug, parameters = self._slug(hook.id), Parameters(hook)
        rules = translate(hook.trigger_rule, parameters) if hook.trigger_rule else Translation()
        credentials = strongest(rules.credentials)
        work = {
            "filter": None if rules.holds == ALWAYS else rules.holds,
            "gate": rules.gate,
            **command_keys(hook, parameters),
        }
        _check_no_secret_in(work, hook, rules.credentials)
        scheme = scheme_for(credentials) if credentials else None
        names = self._secret_variables(slug, credentials)
        keys = {
            "slug": slug,
            "type": "webhook",
            "auth": f"{slug[:120]}-hook" if isinstance(scheme, dict) else scheme,
            "secret_env": names[0] if len(names) == 1 else names or None,
            "pending": None if credentials else True,
            **_request_keys(hook),
            "dedupe_key": "",  # webhook runs a redelivery again
            "leftovers": "keep",  # and ends nothing that a command leaves running
            **work,
        }
        self._imported.add(keys, scheme if isinstance(scheme, dict) else None)
        self._odd_values |= dict.fromkeys(_odd_values(hook, parameters, credentials))
        return [
            *_secret_notes(slug, names, credentials, rules.credentials),
            *parameters.notes,
            *_differences(slug, hook, entry),
        ]

    def _slug(self, hook_id: str) -> str:
        if not hook_id or FROM_ENVIRONMENT in hook_id:
            raise InvalidValue("it has no id, or takes it from getenv; write one")
        if hook_id in self._ids:
            raise InvalidValue("an earlier hook has the same id; rename one")
        self._ids.add(hook_id)
        if re.fullmatch(SLUG_PATTERN, hook_id) and hook_id != "health":
            return hook_id
        mended = re.sub("[^a-z0-9_]+", "-", hook_id.lower())[:100].strip("-_")
        return unused(mended or "hook", self._slugs, "-")

    def _secret_variables(self, slug: str, credentials: tuple[Credential, ...]) -> list[str]:
        names = []
        for secret in dict.fromkeys(credential.secret for credential in credentials):
            before, *variable = secret.split(FROM_ENVIRONMENT)
            if not before and variable[1:] == [""]:
                names.append(variable[0].upper())
            else:
                stem = f"{'HOOK_' if slug[:1].isdigit() else ''}{slug.upper().replace('-', '_')}_SECRET"
                names.append(unused(stem, self._secret_names, "_"))
        return names


def _passed(hook: Hook) -> list[Parameter]:
    return [*hook.pass_arguments_to_command, *hook.pass_environment_to_command, *hook.pass_file_to_command]


def _methods(hook: Hook) -> set[str]:
    return {method.strip().upper() for method in hook.http_methods} or set(METHODS)


def _request_keys(hook: Hook) -> dict[str, Any]:
    if not (methods := [method for method in METHODS if method in _methods(hook)]):
        raise InvalidValue(f"it takes none of the methods {', '.join(METHODS)}")
    formats = (format for word, format in _BODY_FORMATS.items() if word in hook.incoming_payload_content_type)
    return {
        "methods": None if methods == ["POST"] else methods,
        "body_format": next(formats, "text") if hook.incoming_payload_content_type else None,
        "respond": "output" if hook.include_command_output_in_response else None,
    }


def _check_no_secret_in(work: dict[str, Any], hook: Hook, credentials: tuple[Credential, ...]) -> None:
    if {credential.place for credential in credentials} & set(map(place_of, _passed(hook))):
        raise InvalidValue(
            "it passes the sender's proof to its command, and triggerd hides that; use `secrets`"
        )
    secrets = [credential.secret for credential in credentials]
    texts = [work["cwd"], work["filter"], *(work["gate"] or ()), *work["command"], *work["env"]]
    for text in filter(None, [*texts, *work["env"].values()]):
        if FROM_ENVIRONMENT in text:
            raise InvalidValue("it uses getenv for something other than a secret; write the value out")
        if any(secret in text if len(secret) >= _TELLING_LENGTH else secret == text for secret in secrets):
            raise InvalidValue("its secret is also in its command or rules; hand it over with `secrets`")


def _secret_notes(
    slug: str, names: list[str], checked: tuple[Credential, ...], written: tuple[Credential, ...]
) -> Iterator[str]:
    if not checked:
        yield f"it checked no secret, and triggerd requires one; mint it with `triggerctl secret {slug}`"
        return
    what = "its secret" if len(names) == 1 else "its secrets, in order,"
    yield f"put {what} in {', '.join(names)}, in env_file or the daemon's environment"
    if checked != written:
        yield f"of its signatures, only the {checked[0].algorithm} one is checked, so the sender must send that"


def _odd_values(hook: Hook, parameters: Parameters, credentials: tuple[Credential, ...]) -> Iterator[str]:
    if any("x-hub-signature" in credential.place for credential in credentials):
        yield "GitHub's `ping` runs nothing"
    yield from (note for source, note in _ODD_VALUES.items() if source in parameters.sources)
    if any(
        item.source != "string" for item in [*hook.pass_environment_to_command, *hook.pass_file_to_command]
    ):
        yield "a value that a request lacks gives an empty variable or file, not an unset variable"


def _differences(slug: str, hook: Hook, entry: dict[str, Any]) -> Iterator[str]:
    if slug != hook.id:
        yield f"its id cannot be a slug, so the sender must now call /hooks/{slug}"
    if dropped := [quoted(key) for key in entry if key not in _HANDLED]:
        yield f"not carried over: {', '.join(dropped)}"
    if hook.include_command_output_in_response:
        yield "the answer waits for the output for up to 30 seconds, or less for a sender that gives up sooner"
        if not hook.include_command_output_in_response_on_error:
            yield "the answer has the command's output even if the command fails"
    if others := sorted(_methods(hook) - set(METHODS)):
        yield f"of its http-methods, these run nothing: {', '.join(map(quoted, others))}"
    start = hook.command_working_directory or ("/" in hook.execute_command and hook.execute_command)
    if start and not os.path.isabs(start):
        yield "its relative paths now count from the config file's folder; check them"
    if " " in hook.execute_command:
        yield "its execute-command has a space in it, and is the name of one file, as it was to webhook"
