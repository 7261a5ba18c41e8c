"""Which workers there are, and which of them can be given runs."""

import logging
import time
from collections import Counter
from collections.abc import Callable

from triggerd.model.definitions.cluster import WorkerSlots
from triggerd.model.times import iso
from triggerd.model.wire import WorkerJson, WorkerState
from triggerd.runner.links.messages import ORDER_FIELDS, VERSION
from triggerd.runner.links.nats.frames import Lease, OrderId
from triggerd.runner.links.nats.peer import Peer

log = logging.getLogger(__name__)

_REMEMBERED = 86400.0  # seconds that a lost worker is still listed


class Roster:
    """Other threads read `living` and call `shown`."""

    def __init__(self, lease: Lease, on_change: Callable[[], None]) -> None:
        self._lease, self._on_change = lease, on_change
        self.peers: dict[str, Peer] = {}
        self.living: tuple[WorkerSlots, ...] = ()
        self._states: dict[str, WorkerState] = {}

    def peer(self, address: str) -> Peer:
        if address not in self.peers:
            self.peers[address] = Peer(address)
        return self.peers[address]

    def review(self) -> None:
        """Called after whatever may have changed a worker's state."""
        states: dict[str, WorkerState] = {}
        answering: set[str] = set()
        listed = [(peer, peer.beat) for peer in self.peers.values() if peer.beat and not peer.gone]
        namesakes = Counter(peer.name for peer, _ in listed if not peer.lost)
        for peer, _ in listed:
            if peer.lost and namesakes[peer.name]:  # it has been replaced
                continue
            if (problem := _problem(peer, answering)) != peer.problem:
                peer.problem = problem
                if peer.session:
                    peer.session.outgoing.wake()
            state = states[peer.address] = self._state(peer)
            if state == "ready":
                answering.add(peer.name)
            if state != self._states.get(peer.address, "silent"):
                level = logging.INFO if state in ("ready", "draining") else logging.WARNING
                log.log(level, "worker %s is %s%s", peer.name, state, f": {problem}" if problem else "")
        if states != self._states:
            self._states = states
            self.living = tuple(
                WorkerSlots(peer.name, peer.address, peer.pools, beat.slots, states[peer.address])
                for peer, beat in listed
                if states.get(peer.address) in ("ready", "draining", "silent")
            )
            self._on_change()

    def prune(self) -> None:
        for peer in list(self.peers.values()):
            kept = _REMEMBERED if peer.address in self._states else 600
            is_over = (peer.lost or peer.gone) and not peer.orders and not peer.session
            if is_over and peer.missed * self._lease.period > self._lease.seconds + kept:
                del self.peers[peer.address]

    def _state(self, peer: Peer) -> WorkerState:
        if peer.lost:
            return "lost"
        if peer.problem:
            return "refused"
        if not (peer.state and peer.beat and peer.beat.lease == self._lease.seconds):
            return "silent"
        return "ready" if peer.state.phase == "ready" else "draining"

    def shown(self) -> list[WorkerJson]:
        peers, now = self.peers.copy(), time.time()
        workers: list[WorkerJson] = [
            {
                "name": peer.name,
                "state": state,
                "pools": list(peer.pools),
                "slots": peer.beat.slots,
                "runs": sorted(OrderId.parse(order_id).run_id for order_id in peer.orders.copy()),
                "version": peer.beat.build,
                "last_contact_at": iso(min(peer.heard_at or now, now)),
                "problem": peer.problem,
            }
            for address, state in self._states.items()
            if (peer := peers.get(address)) and peer.beat
        ]
        return sorted(workers, key=lambda worker: worker["name"])


def _problem(peer: Peer, answering: set[str]) -> str | None:
    if peer.beat and peer.beat.protocol != VERSION:
        return f"it speaks protocol {peer.beat.protocol}, and the daemon {VERSION}; install the same version on both"
    if peer.state and (unknown := ORDER_FIELDS - peer.state.order_fields):
        return f"it is an older build, which would ignore `{min(unknown)}`; upgrade it"
    if peer.state and peer.name in answering:
        return "another worker has this name; give each its own in [worker] name"
    return None
