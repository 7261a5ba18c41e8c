"""The hooks of adnanh/webhook as triggers."""

import os
from typing import Any

import msgspec

from ctl.importers.credentials import Credential
from ctl.importers.hooks_file import FROM_ENVIRONMENT, Hook, read_hooks
from ctl.importers.parameters import template_of
from ctl.importers.result import Imported, unused, verbatim
from ctl.importers.rules import ALWAYS, Translation, translate
from triggerd.model.errors import InvalidValue
from triggerd.model.text import quoted

_HANDLED = {field.encode_name for field in msgspec.structs.fields(Hook)}
_TELLING_LENGTH = 8  # a secret this long is not inside another text by chance


def import_webhook(text: str) -> Imported:
    imported, ids, secret_names = Imported(), set[str](), set[str]()
    for number, entry in enumerate(read_hooks(text), 1):
        name = entry.get("id") if isinstance(entry, dict) else None
        place = f"hook {quoted(name)}" if isinstance(name, str) else f"hook {number}"
        try:
            hook = _convert(entry)
            if hook.id in ids:
                raise InvalidValue("an earlier hook has the same id; rename one")
            ids.add(hook.id)
            rules = translate(hook.trigger_rule) if hook.trigger_rule else Translation()
            auth, auth_notes = _authentication(hook.id, rules.credentials, secret_names)
            imported.add({"slug": hook.id, "type": "webhook", **auth, **_work(hook, rules)})
        except InvalidValue as reason:
            imported.leave_out(place, reason)
            continue
        for note in [*auth_notes, *_differences(hook, entry)]:
            imported.note(place, note)
    return imported


def _convert(entry: Any) -> Hook:
    try:
        hook = msgspec.convert(entry, Hook, strict=False)
    except msgspec.ValidationError as error:
        raise InvalidValue(f"it is not written as webhook expects: {error}") from None
    if hook.id != hook.id.strip():
        raise InvalidValue("its id has outer spaces, which a slug cannot; remove them")
    if hook.http_methods and "POST" not in _methods(hook):
        raise InvalidValue("it does not take POST, and triggerd takes nothing else")
    if hook.pass_file_to_command:
        raise InvalidValue("triggerd has no pass-file-to-command; have the command read $TRIGGERD_INPUT")
    if hook.parse_parameters_as_json:
        raise InvalidValue(
            "triggerd has no parse-parameters-as-json, though it reads a form's `payload` field "
            "as the body; remove that key, and 'payload.' from the names"
        )
    return hook


def _methods(hook: Hook) -> set[str]:
    return {method.strip().upper() for method in hook.http_methods}


def _authentication(
    slug: str, credentials: tuple[Credential, ...], taken: set[str]
) -> tuple[dict[str, Any], list[str]]:
    if not credentials:
        return {"pending": True}, [
            f"it checked no secret, and triggerd requires one; mint it with `triggerctl secret {slug}`"
        ]
    names, notes = [], []
    for secret in dict.fromkeys(credential.secret for credential in credentials):
        before, *variable = secret.split(FROM_ENVIRONMENT)
        if not before and variable[1:] == [""]:
            names.append(variable[0].upper())
        else:
            stem = f"{'HOOK_' if slug[:1].isdigit() else ''}{slug.upper().replace('-', '_')}_SECRET"
            names.append(unused(stem, taken, "_"))
    what = "its secret" if len(names) == 1 else "its secrets, in order,"
    notes.append(f"put {what} in {', '.join(names)}, in env_file or the daemon's environment")
    notes += dict.fromkeys(credential.note for credential in credentials if credential.note)
    return {"auth": credentials[0].scheme, "secret_env": names[0] if len(names) == 1 else names}, notes


def _work(hook: Hook, rules: Translation) -> dict[str, Any]:
    folder, program = hook.command_working_directory, verbatim(hook.execute_command, "the command")
    if not program:
        raise InvalidValue("it has no execute-command")
    if os.path.isabs(folder):
        program = os.path.normpath(os.path.join(folder, program))
    elif folder and "/" not in program:
        program = f"./{program}"
    arguments = [template_of(parameter) for parameter in hook.pass_arguments_to_command]
    env = {
        item.envname or f"HOOK_{item.name}": template_of(item) for item in hook.pass_environment_to_command
    }

    secrets = [credential.secret for credential in rules.credentials]
    for text in [folder, program, *arguments, *env, *env.values(), rules.holds]:
        if FROM_ENVIRONMENT in text:
            raise InvalidValue("it uses getenv for something other than a secret; write the value out")
        if any(secret in text if len(secret) >= _TELLING_LENGTH else secret == text for secret in secrets):
            raise InvalidValue("its secret is also in its command or rules; hand it over with `secrets`")
    return {
        "filter": None if rules.holds == ALWAYS else rules.holds,
        "dedupe_key": "",  # webhook runs a redelivery again
        "respond": "result" if hook.include_command_output_in_response else None,
        "cwd": folder or None,
        "command": [program, *arguments],
        "prompt": "",  # and gives the command no input
        "env": env,
    }


def _differences(hook: Hook, entry: dict[str, Any]) -> list[str]:
    notes = []
    if dropped := [quoted(key) for key in entry if key not in _HANDLED]:
        notes.append(f"not carried over: {', '.join(dropped)}")
    if hook.include_command_output_in_response:
        notes.append("the answer is JSON with the run's status and summary, not the command's whole output")
    if _methods(hook) - {"POST"}:
        notes.append("of its http-methods, only POST is carried over")
    start = hook.command_working_directory or ("/" in hook.execute_command and hook.execute_command)
    if start and not os.path.isabs(start):
        notes.append("its relative paths now count from the config file's folder; check them")
    return notes
