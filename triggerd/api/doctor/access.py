"""What `doctor` says of the rights that runs are given."""

from collections.abc import Iterator

from triggerd.engine.engine import Engine
from triggerd.model.errors import did_you_mean
from triggerd.model.wire import FindingJson
from triggerd.store.tables import Tables


def check_grants(engine: Engine, tables: Tables) -> Iterator[FindingJson]:
    config, triggers = engine.config, engine.triggers
    owners = [(name, agent.may_fire) for name, agent in config.agents.items()]
    for subject, slugs in owners + [
        (slug, each.may_fire) for slug, each in triggers.items() if each.may_fire
    ]:
        for slug in slugs:
            if slug not in triggers:
                message = (
                    f"may_fire names '{slug}', which is no trigger.{did_you_mean(slug, config.triggers)}"
                )
                yield _warning(subject, message, "Correct it, then run `triggerctl reload`.")
    planners = {name for name, agent in config.agents.items() if agent.may_schedule}
    for slug, trigger in config.triggers.items():
        if trigger.agent_name in planners and not (trigger.max_runs_per_day or trigger.max_cost_per_day):
            message = "Its agent may schedule follow-ups, and no budget ever stops them."
            yield _warning(slug, message, "Give this trigger max_runs_per_day or max_cost_per_day.")


def _warning(subject: str, message: str, remedy: str) -> FindingJson:
    return {"level": "warning", "subject": subject, "message": message, "remedy": remedy}
