"""What a run that has yet to start would be given."""

from typing import Any

from triggerd.engine.github import strangers
from triggerd.engine.runs.approvals import version_to_approve
from triggerd.model.definitions.config import Config
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.fire import Payload, read_payload, variables
from triggerd.model.github import event_in
from triggerd.model.run import Run
from triggerd.model.vocabulary import AUTOMATIC
from triggerd.model.wire import ApprovalJson
from triggerd.runner.preview import preview_all
from triggerd.store.tables import Tables


def variables_of(tables: Tables, trigger: Trigger, run: Run) -> dict[str, Any]:
    """What a predicate or a preview can see of the run."""
    return _variables(tables, trigger, run, read_payload(tables.runs.payload(run.id)))


def _variables(tables: Tables, trigger: Trigger, run: Run, payload: Payload) -> dict[str, Any]:
    names = variables(trigger, payload, run.source, run.created_at)
    return names | {
        "run": {"id": run.id, "attempt": run.attempt},
        "previous": tables.triggers.previous(run.trigger).as_variables(),
    }


def to_approve(
    tables: Tables, config: Config, trigger: Trigger, run: Run, payload: Payload | None = None
) -> ApprovalJson:
    """`payload` is the run's, if it has been read already."""
    gate = trigger.gate if run.source in AUTOMATIC else None
    payload = payload or read_payload(tables.runs.payload(run.id))
    agent, names = config.agent_of(trigger), _variables(tables, trigger, run, payload)
    template, event = payload.prompt_under(trigger), event_in(payload)
    prompt, commands = preview_all(agent, config.agents, template, gate, names)
    return {
        "version": version_to_approve(trigger, config),
        "about": strangers.about(tables, run, event) if event else None,
        "prompt": prompt,
        "commands": [{"agent": name, "argv": argv} for name, argv in commands],
    }
