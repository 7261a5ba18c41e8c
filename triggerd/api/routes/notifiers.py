"""The route that tests a notifier, and what `status` and `doctor` say about notifications."""

from collections.abc import Iterator

import trio

from triggerd.api.context import Context
from triggerd.api.routing import Routes, caller
from triggerd.api.views import maybe_iso
from triggerd.engine.engine import Engine
from triggerd.engine.notifications import messages
from triggerd.engine.notifications.delivery import NotifierHealth
from triggerd.engine.outbox import to_notifier
from triggerd.model import wire
from triggerd.model.errors import NotDelivered, NotFound, SendLater, did_you_mean
from triggerd.model.state import is_overdue
from triggerd.model.text import quoted
from triggerd.model.times import iso
from triggerd.model.units import format_duration
from triggerd.outbound.pings import ping_url_fault
from triggerd.store.tables import Tables

routes = Routes()

_MEND_IT = "Correct it in env_file or the systemd credential, then run `triggerctl reload`."


@routes.add("POST", "/api/notifiers/<name>/test", role="operate", when_disabled=True)
async def notify(context: Context, name: str) -> wire.NotifyAnswer:
    """Send a test message, and wait until the service has taken it."""
    engine = context.engine
    if name not in (known := engine.config.notifiers):
        hint = did_you_mean(name, known) or f" Add [notifiers.NAME] to {engine.config.path}, and reload."
        raise NotFound(f"There is no notifier {quoted(name)}.{hint}")
    try:
        await engine.delivery.send_now(name, messages.trial(name, caller().name))
    except SendLater as error:
        raise NotDelivered(f"The test of '{name}' did not get through: {error}.") from None
    return {"notifier": name, "sent_at": iso(engine.now())}


def notifiers_json(engine: Engine, tables: Tables) -> list[wire.NotifierJson]:
    config, backlogs = engine.config, tables.outbox.backlogs()
    shown: list[wire.NotifierJson] = []
    for name, notifier in config.notifiers.items():
        health = engine.delivery.health.get(name) or NotifierHealth()
        unset = (
            None
            if engine.secrets.url(notifier.url_env)
            else f"the secret {notifier.url_env} is unset or empty"
        )
        destination = to_notifier(name, "").destination
        shown.append(
            {
                "name": name,
                "default": name in config.daemon.notify,
                "sent": health.sent,
                "waiting": sum(each.waiting for each in backlogs if each.destination == destination),
                "last_sent_at": maybe_iso(health.last_sent_at),
                "error": unset or health.error,
            }
        )
    return shown


def check_notifications(engine: Engine, tables: Tables) -> Iterator[wire.FindingJson]:
    catalog = engine.catalog
    for slug, state in tables.triggers.some(catalog.expected).items():
        if is_overdue(trigger := catalog.triggers[slug], state, engine.now()):
            last = f"last completed at {iso(state.last_success_at)}" if state.last_success_at else "never has"
            every = format_duration(trigger.expect_every or 0)
            remedy = f"`triggerctl runs {slug}` shows what became of its fires. If there are none, check the sender."
            yield _error(
                slug,
                f"It is overdue: it should complete every {every}, and {last}.",
                f"It is paused; run `triggerctl resume {slug}`." if state.paused else remedy,
            )
    for name in sorted(catalog.ping_secrets):
        url = catalog.secrets.url(name)
        if fault := ping_url_fault(url) if url else "it is unset or empty":
            yield _error(name, f"No ping can go to this secret's URL: {fault}.", _MEND_IT)


async def check_notifiers(engine: Engine) -> list[wire.FindingJson]:
    """Only Apprise can say whether it understands a URL."""
    findings = []

    async def check(name: str) -> None:
        try:
            await engine.delivery.check(name)
        except SendLater as error:
            findings.append(_error(name, f"The notifier cannot send: {error}.", _MEND_IT))

    async with trio.open_nursery() as nursery:
        for name in engine.config.notifiers:
            nursery.start_soon(check, name)
    return sorted(findings, key=lambda finding: finding["subject"])


def _error(subject: str, message: str, remedy: str) -> wire.FindingJson:
    return {"level": "error", "subject": subject, "message": message, "remedy": remedy}
