"""Applies one action to several triggers. A refusal of one does not stop the others."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from ctl.failures import complain
from ctl.session import DONE, REFUSED, Session
from triggerd.client import ApiError

Item = TypeVar("Item")
Answer = TypeVar("Answer", bound=Mapping[str, Any])


def for_each(
    session: Session,
    items: Iterable[tuple[str, Item]],
    act: Callable[[Item], Answer],
    tell: Callable[[Answer], None],
    *,
    single: bool,
) -> int:
    """Each item comes with its slug. With `--json`, a `single` one prints the API's own answer."""
    answers: list[Answer] = []
    errors: list[dict[str, str]] = []
    try:
        for slug, item in items:
            try:
                answers.append(act(item))
            except ApiError as error:
                if single:
                    raise
                complain(session.err, error.message if slug in error.message else f"{slug}: {error.message}")
                errors.append({"slug": slug, "code": error.code, "message": error.message})
            else:
                if not session.json:
                    tell(answers[-1])
    finally:  # also if the daemon goes away midway, since a minted secret is never shown again
        if single and answers:
            session.as_json(answers[0])
        elif answers or errors:
            session.as_json(_joined(answers, errors))
    if not answers and not errors:
        session.as_json(_joined([], []))
    return REFUSED if errors else DONE


def _joined(answers: Iterable[Mapping[str, Any]], errors: list[dict[str, str]]) -> dict[str, Any]:
    joined: dict[str, Any] = {"triggers": [], "errors": errors}
    for answer in answers:
        joined["triggers"].append(answer["trigger"])
        if "secret" in answer:
            joined.setdefault("secrets", {})[answer["trigger"]["slug"]] = answer["secret"]
    return joined
