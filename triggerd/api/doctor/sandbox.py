"""`doctor`'s look at sandboxes. It tries one only where the config has any."""

from collections.abc import Iterator

from triggerd.engine.engine import Engine
from triggerd.model.wire import FindingJson
from triggerd.store.tables import Tables


def check_sandboxes(engine: Engine, tables: Tables) -> Iterator[FindingJson]:
    config = engine.config
    agents = {name: agent for name, agent in config.agents_on_this_host().items() if agent.sandbox}
    agents |= {slug: config.agent_of(trigger) for slug, trigger in engine.triggers.items() if trigger.sandbox}
    if not agents:
        return
    from triggerd.runner.sandbox.doctor import obstacle, unusable_paths

    for message, remedy in sorted(
        set(filter(None, map(obstacle, {agent.user for agent in agents.values()})))
    ):
        yield {"level": "error", "subject": "sandbox", "message": message, "remedy": remedy}
    for name, agent in agents.items():
        for problem in unusable_paths(agent, engine.catalog.private_paths):
            message, _, remedy = problem.rpartition("; ")
            yield {
                "level": "error",
                "subject": name,
                "message": f"{message}.",
                "remedy": f"{remedy.capitalize()}.",
            }
