"""Writes a started run out as an order, which holds all that a runner needs."""

import msgspec

from triggerd.engine.dispatching.dispatch import Started
from triggerd.model.fire import read_payload, variables
from triggerd.model.github import GitHubEvent, event_in, server_of
from triggerd.model.vocabulary import AUTOMATIC
from triggerd.runner.order import Continuation, GitLogin, Order, Revision


def order_for(start: Started) -> Order:
    run, trigger, catalog = start.run, start.trigger, start.catalog
    payload = read_payload(start.payload) if isinstance(start.payload, bytes) else start.payload
    names = variables(trigger, msgspec.structs.replace(payload, body=None), run.source, run.created_at)
    names |= {"run": {"id": run.id, "attempt": run.attempt}, "previous": start.previous.as_variables()}
    if start.gate_output is not None:
        names["gate"] = {"output": start.gate_output}
    config, conversation = catalog.config, start.conversation
    agent = config.agent_of(trigger)
    if agent.max_cost is not None and run.cost_usd:  # it caps the run, and not each start
        agent = msgspec.structs.replace(agent, max_cost=round(agent.max_cost - run.cost_usd, 12))
    members = {str(each.name): each for each in config.agents_within(agent.name)} if agent.steps else {}
    named = [name for each in (agent, *members.values()) for name in (*each.secrets, each.secret_env)]
    logins = {
        str(each.name): GitLogin(github.name, server_of(github.api_url), str(github.token_env))
        for each in (agent, *members.values())
        if each.workspace == "git" and (github := config.github_of(trigger, each))
    }
    named += [login.secret for login in logins.values()]
    if agent.pool:  # no value may cross the broker, so the worker fills in its own
        secrets = dict.fromkeys(filter(None, named), "")
    else:
        secrets = {name: value for name in named if name and (value := catalog.secrets.get(name))}
    return Order(
        run_id=run.id,
        attempt=run.attempt,
        start=run.starts,
        trigger=run.trigger,
        source=run.source,
        created_at=run.created_at,
        scheduled_at=run.scheduled_at,
        branch=run.branch or (conversation.branch if conversation else None),
        conversation=Continuation(conversation.key, conversation.name, bool(conversation.answered))
        if conversation
        else None,
        unpushed=start.unpushed,
        agent=agent,
        members=members,
        prompt=payload.prompt_under(trigger),
        gate=trigger.gate if run.source in AUTOMATIC and start.gate_output is None else None,
        gate_only=run.gate_only,
        variables=names,
        body=payload.body,
        secrets=secrets,
        git_logins=logins,
        revision=_revision(event) if (event := event_in(payload)) else None,
        hidden=catalog.hidden,
        private_paths=catalog.private_paths
        if any(each.sandbox for each in (agent, *members.values()))
        else (),
        max_log=config.daemon.max_log,
        max_body=config.daemon.max_body,
    )


def _revision(event: GitHubEvent) -> Revision | None:
    if not (event.sha and event.ref):
        return None
    refs = [event.ref, *([f"refs/heads/{event.head_ref}"] if event.head_ref else [])]
    if event.is_on_pull_request:
        refs.append(event.ref.removesuffix("head") + "merge")
    against = (event.base_ref if event.is_on_pull_request else None, event.base_sha)
    return Revision(event.sha, tuple(refs), tuple(filter(None, against)))
