"""The runner inside the daemon. Nothing is encoded, numbered or acknowledged, as both ends die together."""

from functools import partial

from triggerd.model.run import Outcome
from triggerd.runner.attempt import Channel
from triggerd.runner.links.link import Assignment, Follow, Recipient, ending_as
from triggerd.runner.order import Order
from triggerd.runner.runner import Runner
from triggerd.runner.stop import Stop

DAEMON_DIED = Outcome(status="interrupted", summary="the daemon died while this was running")


class EmbeddedLink:
    name = "embedded"
    outlives_daemon = False

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self._assignment = Assignment(self.name, "", "")

    def has_room(self, *, awaited: bool) -> bool:
        return True

    def assign(self, *, awaited: bool) -> Assignment:
        return self._assignment

    def send(self, assignment: Assignment, order: Order) -> Follow:
        return partial(self._carry_out, order)

    def adopt(self, assignment: Assignment, run_id: int) -> Follow:
        return ending_as(DAEMON_DIED)

    async def forget(self, conversations: list[str]) -> None:
        await self.runner.forget(conversations)

    async def _carry_out(self, order: Order, stop: Stop, recipient: Recipient) -> None:
        channel = Channel(
            stop=stop, report=recipient.note, invoke=recipient.invoke, connect=recipient.connect
        )
        await recipient.end(await self.runner.run(order, channel))
