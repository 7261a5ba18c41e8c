"""Looks for trouble from inside the daemon, with its user, its PATH and its secrets."""

import os
import shutil
import stat
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Literal

import trio
from msgspec.structs import replace

from triggerd.api.context import Context
from triggerd.api.disk_usage import disk_usage
from triggerd.api.doctor.access import check_grants
from triggerd.api.doctor.conversations import check_conversations
from triggerd.api.doctor.runners import check_cluster, check_runner
from triggerd.api.doctor.sandbox import check_sandboxes
from triggerd.api.routes.notifiers import check_notifications, check_notifiers
from triggerd.api.routing import Routes
from triggerd.config.secrets import secret_file_fault
from triggerd.engine.engine import Engine
from triggerd.engine.outbox import is_stuck
from triggerd.engine.runs.waits import Waits
from triggerd.engine.scheduler import CORRECTION
from triggerd.host.service import DAEMON_UNIT, RUNNER_UNIT, settings_that_miss_jobs
from triggerd.model.definitions.agent import Agent
from triggerd.model.definitions.config import Problem
from triggerd.model.definitions.keys import Authenticated
from triggerd.model.definitions.trigger import API, Trigger
from triggerd.model.state import status_of
from triggerd.model.text import plural
from triggerd.model.times import iso
from triggerd.model.units import format_duration, format_size
from triggerd.model.wire import DoctorAnswer, FindingJson
from triggerd.runner.checks import missing_programs
from triggerd.runner.processes.cgroups import controllers_for
from triggerd.store.tables import Tables

routes = Routes()

LOW_DISK = 2**30
STREAK = 3
_SET_IT = "Set it in env_file or as a systemd credential, then run `triggerctl reload`."
_SKIP_REMEDIES = {
    "previous_run_active": "Runs outlast the time between fires. Set a timeout, fire less often, or change overlap.",
    "missed": "Keep the daemon and its host up, or change catch_up and catch_up_window.",
    "budget": "Raise max_runs_per_day or max_cost_per_day, or wait for the next day.",
    "queue_full": "Find what holds the queue up, or raise max_queued and max_queued_bytes.",
    "depth": "Its chain or its children go round in a circle; break it.",
    "max_runs": "Raise max_runs, or remove the hook at the sender.",
    "filtered": "Nothing has matched yet. Try the filter on a real body with `triggerctl send --dry-run`.",
}

Findings = Iterator[FindingJson]


def _finding(level: Literal["error", "warning"], subject: str, message: str, remedy: str) -> FindingJson:
    return {"level": level, "subject": subject, "message": message, "remedy": remedy}


_error, _warning = partial(_finding, "error"), partial(_finding, "warning")


def _unnamed(problem: Problem) -> str:
    return str(replace(problem, slug=None))


def _config(engine: Engine, tables: Tables) -> Findings:
    for problem in engine.catalog.errors:
        remedy = (
            "Update or delete the trigger."
            if problem.file == API
            else "Mend it, then run `triggerctl reload`."
        )
        yield _error(problem.slug or "config", _unnamed(problem), remedy)
    for problem in engine.config.warnings:
        yield _warning(problem.slug or "config", _unnamed(problem), "Mend it, then run `triggerctl reload`.")
    if not engine.config.daemon.enabled:
        yield _warning(
            "daemon", "Nothing fires.", "Set enabled = true in [daemon], then run `triggerctl reload`."
        )


def _secrets(engine: Engine, tables: Tables) -> Findings:
    config = engine.config
    for slug, trigger in engine.triggers.items():
        if trigger.type == "webhook" and trigger.enabled and (problem := engine.keyring.problem(trigger)):
            mint = f"Run `triggerctl secret {slug}`, and give the secret to the sender."
            yield _error(
                slug,
                f"{problem.partition(';')[0]}, so deliveries are refused.",
                mint if trigger.pending else _SET_IT,
            )
    owners: list[Authenticated] = [*engine.triggers.values(), *config.connections.values()]
    for path in sorted({owner.secret_file for owner in owners if owner.secret_file}):
        if fault := secret_file_fault(path):
            yield _warning(path, f"This secret_file {fault}.", "Save the secret alone in it, as UTF-8.")
    wanted = [(slug, trigger.secrets) for slug, trigger in engine.triggers.items()]
    wanted += [
        (name, (*agent.secrets, agent.secret_env or ""))
        for name, agent in config.agents_on_this_host().items()
    ]
    wanted += [(slug, (trigger.verify_token_env or "",)) for slug, trigger in engine.triggers.items()]
    wanted += [
        (name, (connection.bot_token_env or connection.token_env or "",))
        for name, connection in config.connections.items()
    ]
    wanted += [(f"api.tokens.{name}", (token.secret_env,)) for name, token in config.api.tokens.items()]
    for subject, names in wanted:
        for name in filter(None, names):
            if not engine.secrets.get(name):
                yield _error(subject, f"The secret {name} is unset or empty.", _SET_IT)


def _programs(engine: Engine, tables: Tables) -> Findings:
    config, subjects = engine.config, dict[str, list[str]]()
    for name, agent in config.agents_on_this_host().items():
        for problem in missing_programs(agent, None):
            subjects.setdefault(problem, []).append(name)
    of_agents = set(subjects)
    for slug, trigger in engine.triggers.items():
        if trigger.enabled and (trigger.agent_name is None or trigger.gate) and not config.pool_of(trigger):
            for problem in set(missing_programs(config.agent_of(trigger), trigger.gate)):
                if trigger.agent_name is None or problem not in of_agents:
                    subjects.setdefault(problem, []).append(slug)
    for problem, names in subjects.items():
        remedy = "Install or create it, write its full path, or set PATH in the service's unit."
        yield _error(_some(names), f"{problem[0].upper()}{problem[1:]}.", remedy)


def _limits(engine: Engine, tables: Tables) -> Findings:
    controllers = controllers_for(Path(engine.config.daemon.state_dir))
    owners: list[tuple[str, Agent | Trigger]] = [
        *engine.config.agents_on_this_host().items(),
        *engine.triggers.items(),
    ]
    watched = "is only checked from time to time, and a job can overshoot it"
    for key, controller, effect in [
        ("max_cpu", "cpu", "is not enforced"),
        ("max_memory", "memory", watched),
        ("max_processes", "pids", watched),
    ]:
        if controller not in controllers and (names := [name for name, it in owners if getattr(it, key)]):
            yield _warning(
                _some(names),
                f"{key} {effect}: jobs have no cgroup with the {controller} controller.",
                "Run the jobs in a systemd unit with Delegate=yes, such as the shipped triggerd-runner.service.",
            )


def _some(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


async def _clis(engine: Engine) -> list[FindingJson]:
    """A program that exists may still not start, as when it needs a `node` that is not on the job's PATH."""
    alike: dict[str, list[Agent]] = {}
    for agent in engine.config.agents_on_this_host().values():
        if agent.preset and not missing_programs(agent, None):
            alike.setdefault(
                repr((agent.preset, agent.command, agent.env, agent.user, agent.sandbox)), []
            ).append(agent)
    findings, few_at_once = [], trio.CapacityLimiter(4)

    async def probe(agents: list[Agent]) -> None:
        from triggerd.runner.presets.probe import start_fault

        async with few_at_once:
            if fault := await start_fault(agents[0], engine.catalog.hidden, engine.catalog.private_paths):
                remedy = "Install what it needs, or set PATH in the agent's env or the service's unit."
                subject = ", ".join(str(agent.name) for agent in agents)
                findings.append(_error(subject, f"{fault[0].upper()}{fault[1:].rstrip('.')}.", remedy))

    async with trio.open_nursery() as nursery:
        for agents in alike.values():
            nursery.start_soon(probe, agents)
    return sorted(findings, key=lambda finding: finding["subject"])


def _modes(engine: Engine, tables: Tables) -> Findings:
    config = engine.config
    owners: list[Authenticated] = [*engine.triggers.values(), *config.connections.values()]
    private = {config.daemon.env_file, config.daemon.state_dir, config.daemon.socket}
    private |= {owner.secret_file for owner in owners}
    sources: set[str | None] = {config.path}
    sources |= {trigger.defined_in for trigger in config.triggers.values()}
    for paths, bits, danger, change in [
        (private, stat.S_IROTH | stat.S_IWOTH, "can reach the secrets or the control that it gives", "o-rwx"),
        (sources, stat.S_IWOTH, "can change it, and so run anything as the daemon", "o-w"),
    ]:
        for path in sorted(path for path in paths if path and os.path.exists(path)):
            if (mode := stat.S_IMODE(os.stat(path).st_mode)) & bits:
                yield _warning(
                    path, f"Its mode is {mode:04o}: every user {danger}.", f"Run `chmod {change} {path}`."
                )


def _disk(engine: Engine, tables: Tables) -> Findings:
    folder = engine.config.daemon.state_dir
    remedy = "Free some space, set max_history, or lower keep and max_log. No restart is needed."
    if engine.db.error:
        yield _error(
            folder, f"The database cannot be written ({engine.db.error}), so fires are refused.", remedy
        )
    if (free := shutil.disk_usage(folder).free) < LOW_DISK:
        yield _warning(folder, f"Only {format_size(free)} is free on its disk.", remedy)


def _units(engine: Engine, tables: Tables) -> Findings:
    if names := settings_that_miss_jobs():
        message = f"It sets {', '.join(names)}, but jobs get their settings from {RUNNER_UNIT}."
        remedy = "Add the same with `systemctl edit triggerd-runner`, then restart that, which ends its jobs."
        yield _warning(DAEMON_UNIT, message, remedy)


def _connections(engine: Engine, tables: Tables) -> Findings:
    for name in engine.config.connections:
        if fault := engine.connection_fault(name):
            remedy = "Check its secret, its token and the token's scopes, then run `triggerctl reload`."
            yield _error(name, f"The connection is degraded: {fault}", remedy)


def _triggers(engine: Engine, tables: Tables) -> Findings:
    triggers = engine.triggers
    for slug, state in tables.triggers.some(triggers).items():
        status = status_of(triggers[slug], state)
        if state.failures_in_row >= STREAK or (status == "paused" and state.paused != "paused"):
            message = f"Its last {plural(state.failures_in_row, 'run')} failed"
            remedy = f"`triggerctl logs {slug}` shows why"
            if status == "paused":
                message, remedy = (
                    f"{message}, and it is paused",
                    f"{remedy}; then run `triggerctl resume {slug}`",
                )
            yield _error(slug, f"{message}.", f"{remedy}.")
        if state.skips_in_row >= STREAK and status != "paused":
            for run in tables.history.page(size=1, slug=slug, statuses=["skipped"])[0]:
                # A filter that turns most events away is doing its job, as long as some get through.
                if run.reason in _SKIP_REMEDIES and not (run.reason == "filtered" and state.run_count):
                    message = f"Its last {state.skips_in_row:,} fires were skipped: {run.summary}."
                    yield _warning(slug, message, _SKIP_REMEDIES[run.reason or ""])
        if state.key_warning:
            yield _warning(
                slug, state.key_warning, "Check the spelling against a run's input in `triggerctl inspect`."
            )
        if triggers[slug].is_schedule and 0 <= engine.now() - (state.corrected_at or 0) < CORRECTION:
            message = "The clock was set back by more than a day. Its schedule follows the new time."
            yield _warning(
                slug, message, "Check that the clock is right now. Slots that have run do not run again."
            )
        if triggers[slug].is_schedule and status == "active" and state.cursor > engine.now() + 60:
            message = f"The clock was set back: its slots up to {iso(state.cursor)} are already dealt with."
            yield _warning(
                slug, message, "Wait, or disable and enable the trigger to have it count from now."
            )


def _queue(engine: Engine, tables: Tables) -> Findings:
    waits = Waits(tables, engine.catalog)
    for each in waits.starving():
        slug = each["trigger"]
        what = (
            f"of the agent {each['agent']}'s slots"
            if each["agent"]
            else f"of {engine.config.daemon.workers} workers"
        )
        yield _warning(
            slug,
            f"It holds {each['holds']} {what}, and starves {', '.join(each['starved'])}.",
            f"Give it a timeout or a lower concurrency_limit. `triggerctl runs {slug}` shows what to cancel.",
        )
    for run in tables.queue.awaiting_approval(0, 10):
        if (left := (run.not_before or 0) - engine.now()) < engine.now() - run.created_at:
            message = f"Run {run.id} still waits for approval, and expires in {format_duration(max(round(left), 0))}."
            yield _warning(run.trigger, message, "See `triggerctl approvals`, then approve or reject it.")
    for agent, until in waits.limited_agents.items():
        message = f"Its provider's rate or usage limit holds its runs until {iso(until)}."
        yield _warning(agent, message, "Wait, or raise the limit with the provider.")


def _outbox(engine: Engine, tables: Tables) -> Findings:
    for backlog in tables.outbox.backlogs():
        if is_stuck(backlog, engine.now()):
            calls, cause = plural(backlog.waiting, "call"), f": {backlog.error}" if backlog.error else ""
            yield _warning(
                backlog.destination,
                f"The outbox has held {calls} ({backlog.kind}) since {iso(backlog.since)}{cause}.",
                "Check the service and its token. Each call is tried again for three days.",
            )


def _refusals(context: Context) -> Findings:
    for slug, trigger in context.engine.triggers.items():
        refusal = context.ingress.last_refusal(slug) if trigger.type == "webhook" else None
        if refusal and refusal["cause"] and refusal["in_a_row"] >= STREAK and not refusal["accepted_since"]:
            message = f"Its last {refusal['in_a_row']:,} requests were refused: {refusal['message']}."
            yield _warning(slug, message, f"Likely cause: {refusal['cause']}.")


def _shared_tokens(context: Context) -> Findings:
    first: dict[str, str] = {}
    for holder, secret in context.tokens.holders() if context.tokens else ():
        if (other := first.setdefault(secret, holder.name)) != holder.name:
            message = f"It has the same secret as {other}, so both have the lesser role."
            yield _error(
                holder.name, message, "Give each token a secret of its own, then run `triggerctl reload`."
            )


CHECKS: dict[str, Callable[[Engine, Tables], Findings]] = {
    "config": _config,
    "secrets": _secrets,
    "programs": _programs,
    "sandbox": check_sandboxes,
    "grants": check_grants,
    "limits": _limits,
    "file modes": _modes,
    "disk": _disk,
    "units": _units,
    "runner": check_runner,
    "cluster": check_cluster,
    "connections": _connections,
    "triggers": _triggers,
    "queue": _queue,
    "conversations": check_conversations,
    "notifications": check_notifications,
    "outbox": _outbox,
}


@routes.add("GET", "/api/doctor", role="read", when_disabled=True)
async def doctor(context: Context) -> DoctorAnswer:
    """What is wrong or risky, each with its remedy."""
    engine = context.engine
    findings = await engine.db.read(
        lambda tables: [each for check in CHECKS.values() for each in check(engine, tables)]
    )
    findings += await _clis(engine)
    findings += await check_notifiers(engine)
    findings += _refusals(context)
    findings += _shared_tokens(context)
    return {
        "checked": [*CHECKS, "refusals"],
        "findings": sorted(findings, key=lambda finding: finding["level"]),
        "disk": await engine.db.read(partial(disk_usage, engine)),
    }
