"""`steps`: agents in turn, each one's output the next one's input."""

from dataclasses import replace

from msgspec import structs

from triggerd.agents.endings import CannotRun
from triggerd.agents.reports import Report, as_summary
from triggerd.agents.task import Perform, Task
from triggerd.model.agent import DEFAULT_KILL_GRACE, Agent
from triggerd.model.run import Outcome
from triggerd.model.text import quoted, shorten


async def run_workflow(task: Task, perform: Perform) -> Outcome:
    members = [_member(task, name) for name in task.agent.steps]
    totals, branch, turn = Report(), None, task
    for name, member in zip(task.agent.steps, members, strict=True):
        outcome = await perform(replace(turn, agent=member, account=None))
        totals.add_usage(outcome.cost_usd, outcome.tokens)
        branch = outcome.branch or branch
        facts = {
            "status": outcome.status,
            "summary": outcome.summary and shorten(outcome.summary, 1000),
            "exit_code": outcome.exit_code,
            "cost_usd": outcome.cost_usd,
            "tokens": outcome.tokens,
        }
        task.attempt.step(name, {key: value for key, value in facts.items() if value is not None})
        if outcome.status != "completed":
            outcome = structs.replace(outcome, summary=as_summary(f"{name}: {outcome.summary}"))
            break
        turn = replace(task, prompt=None, variables=task.variables | {"input": outcome.output})
    return structs.replace(outcome, cost_usd=totals.cost_usd, tokens=totals.tokens, branch=branch)


def _member(task: Task, name: str) -> Agent:
    """The named agent, with the workflow's settings wherever it has none of its own."""
    workflow, member = task.agent, task.attempt.job.config.agents.get(name)
    if member is None:
        raise CannotRun(f"the workflow's step {quoted(name)} is not a loaded agent; see `triggerctl check`")
    return structs.replace(
        member,
        cwd=member.cwd or workflow.cwd,
        env=workflow.env | member.env,
        secrets=workflow.secrets + member.secrets,
        user=member.user or workflow.user,
        idle_timeout=member.idle_timeout or workflow.idle_timeout,
        kill_grace=workflow.kill_grace if member.kill_grace == DEFAULT_KILL_GRACE else member.kill_grace,
    )
