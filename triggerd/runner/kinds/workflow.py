"""`steps`: agents in turn, each one's output the next one's input."""

from dataclasses import replace

from msgspec import structs

from triggerd.model.definitions.agent import DEFAULT_KILL_GRACE, Agent
from triggerd.model.errors import CannotRun
from triggerd.model.run import Outcome, ProviderLimit, PushFailed
from triggerd.model.text import quoted, shorten
from triggerd.runner.attempt import Perform, Turn
from triggerd.runner.results import Result, as_summary


async def run_workflow(turn: Turn, perform: Perform) -> Outcome:
    members = [_member(turn, name) for name in turn.agent.steps]
    totals, branch, step = Result(), None, turn
    for position in range(_first_step(turn), len(members)):
        name, member = turn.agent.steps[position], members[position]
        if turn.agent.max_cost is not None:
            left = round(turn.agent.max_cost - (totals.cost_usd or 0), 12)
            member = structs.replace(member, max_cost=min(member.max_cost or left, left))
        outcome = await perform(replace(step, agent=member, account=None))
        totals.add_usage(outcome.cost_usd, outcome.tokens)
        if member.kind != "steps":  # an inner workflow has booked its own
            turn.attempt.close_account(outcome)
        branch = outcome.branch or branch
        facts = {
            "status": outcome.status,
            "summary": outcome.summary and shorten(outcome.summary, 1000),
            "exit_code": outcome.exit_code,
            "cost_usd": outcome.cost_usd,
            "tokens": outcome.tokens,
        }
        turn.attempt.step(name, {key: value for key, value in facts.items() if value is not None})
        if outcome.status != "completed":
            outcome = structs.replace(outcome, summary=as_summary(f"{name}: {outcome.summary}"))
            if isinstance(outcome.cause, PushFailed):
                work = outcome.cause.work
                work = structs.replace(work, place=((position, name), *work.place))
                outcome = structs.replace(outcome, cause=PushFailed(work))
            if isinstance(limit := outcome.cause, ProviderLimit):
                outcome = structs.replace(outcome, cause=ProviderLimit(limit.until, limit.agent or name))
            break
        step = replace(turn, prompt=None, variables=turn.variables | {"input": outcome.output})
    return structs.replace(outcome, cost_usd=totals.cost_usd, tokens=totals.tokens, branch=branch)


def _first_step(turn: Turn) -> int:
    """Where a step's push failed, the retry goes on from that push, unless the steps have changed since."""
    work, turn.attempt.unpushed = turn.attempt.unpushed, None
    if not (work and work.place and work.place[0] in enumerate(turn.agent.steps)):
        return 0
    turn.attempt.unpushed = structs.replace(work, place=work.place[1:])
    return work.place[0][0]


def _member(turn: Turn, name: str) -> Agent:
    """The named agent, with the workflow's settings wherever it has none of its own."""
    workflow, member = turn.agent, turn.attempt.order.members.get(name)
    if member is None:
        raise CannotRun(f"the workflow's step {quoted(name)} is not a loaded agent; see `triggerctl check`")
    return structs.replace(
        member,
        cwd=member.cwd or workflow.cwd,
        env=workflow.env | member.env,
        secrets=workflow.secrets + member.secrets,
        sandbox=member.sandbox or workflow.sandbox,
        may_fire=workflow.may_fire + member.may_fire,
        may_schedule=workflow.may_schedule or member.may_schedule,
        user=member.user or workflow.user,
        trust_repository=member.trust_repository or workflow.trust_repository,
        idle_timeout=member.idle_timeout or workflow.idle_timeout,
        leftovers=member.leftovers or workflow.leftovers,
        max_memory=member.max_memory or workflow.max_memory,
        max_processes=member.max_processes or workflow.max_processes,
        max_cpu=member.max_cpu or workflow.max_cpu,
        kill_grace=workflow.kill_grace if member.kill_grace == DEFAULT_KILL_GRACE else member.kill_grace,
    )
