"""Makes the calls that the outbox holds for GitHub. Each can be repeated after a crash, and nothing shows twice."""

from typing import Any

import msgspec
import trio

from triggerd.engine.engine import Engine
from triggerd.engine.outbox import MAX_WAIT, Owed, to_connection
from triggerd.engine.runs.lifecycle import warn
from triggerd.model.github import OWN_MARK, GitHubEvent
from triggerd.model.text import shorten
from triggerd.model.values import text_at
from triggerd.outbound.github import posts
from triggerd.outbound.github.api import Declined, MissingPermission, RestApi, Unanswered, id_in
from triggerd.outbound.github.markdown import body_of, without_mentions
from triggerd.store.tables import Transaction

Call = dict[str, Any]

TRIES = 4  # of a call that GitHub fails on, before it lets the others pass
LEAST_HOLD, MOST_HOLD = 2.0, 300.0
KEPT_FOR = 365 * 86400.0
MAX_TITLE = 200


class Senders:
    def __init__(self, engine: Engine, name: str, api: RestApi) -> None:
        self._engine, self._name, self._api = engine, name, api
        self._health = engine.connections[name]
        self._failures: dict[int, int] = {}
        self._reloaded_at = engine.now()
        self._replying = trio.Lock()
        self.held = to_connection(name, "held")

    async def send(self, owed: Owed) -> None:
        """One repository's trouble must not hold up the others, so such a call steps aside."""
        call = owed.data
        sender = {
            "status": self._status,
            "reaction": self._reaction,
            "pull_request": self._pull_request,
            "reply": self._reply,
        }[call["kind"]]
        failures = self._failures.pop(owed.id, 0) + 1
        try:
            await sender(call)
        except Declined as error:
            if call["kind"] != "reaction":
                await self.give_up(call, str(error))
        except (MissingPermission, Unanswered) as error:
            self._health.failed(str(error))
            if isinstance(error, Unanswered) and failures < TRIES and "held_at" not in call:
                self._failures[owed.id] = failures
                raise
            if self._engine.now() - call["since"] >= MAX_WAIT:
                await self.give_up(call, f"for three days, {error}")
            else:
                await self._engine.outbox.add(
                    self.held, call | {"held_at": self._engine.now()}, in_place_of=owed
                )

    async def send_held(self, owed: Owed) -> None:
        """Less often the longer it has failed, and at once after a reload."""
        held_at, changed = owed.data["held_at"], self._engine.changed
        if held_at >= self._reloaded_at:
            pause = min(max(held_at - owed.data["since"], LEAST_HOLD), MOST_HOLD)
            with trio.move_on_after(min(max(held_at + pause - self._engine.now(), 0), pause)):
                await changed.wait()
                self._reloaded_at = self._engine.now()
        await self.send(owed)

    async def give_up(self, call: Call, why: str) -> None:
        what = {"status": "commit status", "pull_request": "pull request"}.get(call["kind"], call["kind"])
        self._health.gave_up(f"the {what} of run {call['run_id']} did not reach GitHub: {why}")

        def note(tx: Transaction) -> None:
            if run := tx.runs.get(call["run_id"]):
                warn(tx, run, f"Its {what} did not reach GitHub: {why}.")

        await self._engine.db.write(note)

    async def _recall(self, key: str) -> Any:
        return await self._engine.db.read(lambda tables: tables.memos.get(key))

    async def _remember(self, key: str, value: Any, seconds: float) -> None:
        await self._engine.db.write(lambda tx: tx.memos.put(key, value, tx.now + seconds))

    async def _status(self, call: Call) -> None:
        """Sends the state that holds now, and looks again since another route may have sent a newer one."""
        sent = None
        while (memo := await self._recall(call["memo"])) and memo["status"] != sent and not memo.get("sent"):
            await posts.set_status(self._api, call["repository"], call["sha"], sent := memo["status"])

            def note(tx: Transaction, shown: Any = sent) -> None:
                if now := tx.memos.get(call["memo"]):
                    tx.memos.amend(call["memo"], now | {"sent": now["status"] == shown})

            await self._engine.db.write(note)

    async def _reaction(self, call: Call) -> None:
        await posts.react(self._api, msgspec.convert(call["event"], GitHubEvent))

    async def _reply(self, call: Call) -> None:
        event, run_id = msgspec.convert(call["event"], GitHubEvent), call["run_id"]
        run = await self._engine.db.read(lambda tables: tables.runs.get(run_id))
        mark = f"{OWN_MARK}{call['nonce']} -->"
        link = f"Pull request: {run.pull_request_url}" if run and run.pull_request_url else ""
        body = body_of(f"{mark}\n{link}".strip(), _outcome(run_id, call["run"]))
        if event.event != "pull_request":  # an answer to what somebody wrote belongs below it
            await self._post_once(event, mark, body, call)
            return
        key = f"review {self._name} {call['run']['trigger']} {event.subject}"
        async with self._replying:
            earlier = await self._recall(key)
            if earlier and (earlier["occurred_at"], earlier["run_id"]) >= (call["occurred_at"], run_id):
                return
            if earlier and await posts.edit_comment(self._api, event, earlier["id"], body):
                comment_id = earlier["id"]
            else:
                comment_id = await self._post_once(event, mark, body, call)
            shown = {"id": comment_id, "occurred_at": call["occurred_at"], "run_id": run_id}
            await self._remember(key, shown, KEPT_FOR)

    async def _post_once(self, event: GitHubEvent, mark: str, body: str, call: Call) -> int:
        """An earlier try may have got through, though its answer did not."""
        if not await self._recall(tried := f"tried {call['nonce']}"):
            await self._remember(tried, True, 2 * MAX_WAIT)
        elif posted := await posts.find_comment(self._api, event, mark, call["since"]):
            return posted
        return await posts.post_comment(self._api, event, body)

    async def _pull_request(self, call: Call) -> None:
        repository, branch, summary = call["repository"], call["branch"], call["summary"] or ""
        if not repository:
            return await self.give_up(call, "the address of its remote does not end in owner/name")
        if not (pull := await posts.find_pull_request(self._api, repository, branch, call["commit"])):
            first_line = summary.strip().partition("\n")[0].strip("#* \t\r")
            title = without_mentions(shorten(call["title"] or first_line or call["name"], MAX_TITLE))
            body = body_of(f"Asked for in #{call['number']}." if call["number"] else "", summary)
            pull = await posts.open_pull_request(self._api, repository, branch, call["base"], title, body)
        number, url = id_in(pull, "number"), text_at(pull, "html_url") or ""

        def note(tx: Transaction) -> None:
            if (run := tx.runs.get(call["run_id"])) and url.startswith(("https://", "http://")):
                tx.runs.amend(run, pull_request_url=url)
                memo = f"pull {self._name} {f'{repository}#{number}'.lower()}"
                tx.memos.put(memo, {run.trigger: run.conversation}, tx.now + KEPT_FOR)
                tx.after_commit(
                    self._engine.activity.events.publish, "run.step", trigger=run.trigger, run_id=run.id
                )

        return await self._engine.db.write(note)


def _outcome(run_id: int, run: dict[str, Any]) -> str:
    summary: str = run["summary"] or ""
    if run["status"] == "completed" and summary.strip():
        return summary
    return f"Run {run_id} of `{run['trigger']}` {run['status'].replace('_', ' ')}.\n\n{summary}"
