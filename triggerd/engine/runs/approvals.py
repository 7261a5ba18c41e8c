"""Which runs need a person's approval, and what an approval is for. Pure."""

from collections.abc import Callable
from hashlib import blake2b
from typing import Any

import msgspec

from triggerd.config.writing import written_keys
from triggerd.model.definitions.agent import AgentKeys
from triggerd.model.definitions.config import Config
from triggerd.model.definitions.trigger import Trigger, TriggerKeys
from triggerd.model.predicates import compile_predicate
from triggerd.model.run import Run
from triggerd.model.vocabulary import BY_HAND

Variables = Callable[[], dict[str, Any]]  # a fire's, which are costly and seldom needed


def asks_approval(trigger: Trigger, variables: Variables) -> bool:
    if isinstance(trigger.approval, bool):
        return trigger.approval
    return compile_predicate(trigger.approval).matches(variables())


def lacks_approval(run: Run, trigger: Trigger, config: Config, variables: Variables) -> bool:
    if run.approved_version:
        return run.approved_version != version_to_approve(trigger, config)
    # An edit that adds `approval` also holds for the runs that have yet to start.
    is_open = run.source not in BY_HAND and not run.starts
    return run.needs_approval or (is_open and asks_approval(trigger, variables))


def version_to_approve(trigger: Trigger, config: Config) -> str:
    """Of the written keys alone, so that an upgrade which adds keys asks nobody again."""
    agents = [
        (each.name, each.folder, written_keys(each, AgentKeys))
        for each in config.agents_within(trigger.agent_name)
    ]
    definition = [trigger.folder, written_keys(trigger, TriggerKeys), agents]
    return blake2b(msgspec.json.encode(definition, order="deterministic"), digest_size=8).hexdigest()
