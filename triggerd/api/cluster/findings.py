"""What `doctor` finds about the broker and the workers."""

import ipaddress
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Literal
from urllib.parse import urlsplit

from triggerd.model.text import plural
from triggerd.model.wire import BrokerJson, FindingJson, WorkerJson, WorkersAnswer
from triggerd.runner.links.homes import build

_INIT = "`triggerctl cluster init` writes"


def cluster_findings(cluster: WorkersAnswer, used_pools: Collection[str]) -> Iterator[FindingJson]:
    broker = cluster["broker"]
    if broker:
        yield from _of_broker(broker)
    if broker and not broker["problem"]:  # or else nothing is known of them
        for worker in cluster["workers"]:
            yield from _of_worker(worker)
    for pool in cluster["pools"]:
        if pool["name"] in used_pools and not pool["workers"]:
            waiting = f" It has {plural(pool['queued'], 'run')} in line." if pool["queued"] else ""
            yield _finding(
                "error",
                f"pool {pool['name']}",
                f"No worker takes the runs of the pool '{pool['name']}', so they wait.{waiting}",
                f'Start `triggerd worker` with pools = ["{pool["name"]}"]. If one is running, its log says why '
                "it cannot join, as when the broker denies it a permission.",
            )


def _finding(level: Literal["error", "warning"], subject: str, message: str, remedy: str) -> FindingJson:
    return {"level": level, "subject": subject, "message": message, "remedy": remedy}


def _of_broker(broker: BrokerJson) -> Iterator[FindingJson]:
    url = broker["url"]
    if problem := broker["problem"]:
        remedy = (
            f"Check the broker and [cluster]; {_INIT} configs that fit each other. The daemon keeps trying."
        )
        yield _finding("error", "broker", f"The daemon cannot use {url}: {problem}.", remedy)
    elif broker["syncs_every_write"] is False:
        message = (
            "It does not sync every write, so a power cut there can lose a departed worker's last reports."
        )
        yield _finding(
            "warning", "broker", message, "Set sync_interval: always in its jetstream block, and restart it."
        )
    elif broker["syncs_every_write"] is None:
        message = "It does not let the daemon ask whether it syncs every write."
        remedy = f"Check that it has sync_interval: always, and export JSZ as in the config that {_INIT}."
        yield _finding("warning", "broker", message, remedy)
    if url.startswith("nats:") and not _is_loopback(urlsplit(url).hostname or ""):
        message = "Passwords, inputs and logs may cross the network unencrypted."
        yield _finding("warning", "broker", message, "Give it a certificate, and use a url with tls://.")


def _of_worker(worker: WorkerJson) -> Iterator[FindingJson]:
    subject, since = f"worker {worker['name']}", worker["last_contact_at"]
    if worker["problem"]:
        yield _finding(
            "error", subject, f"It gets no runs: {worker['problem']}.", "Mend that, and restart it."
        )
    elif worker["state"] in ("silent", "lost"):
        fate = (
            "Its runs are given up when its lease ends"
            if worker["state"] == "silent"
            else "Its lease has ended"
        )
        message = f"It does not answer, and was last heard at {since}. {fate}."
        yield _finding("warning", subject, message, "Check its machine, its network and its log.")
    elif worker["version"] != build():
        message = f"It is build {worker['version']}, and the daemon is {build()}. They can work together."
        yield _finding("warning", subject, message, "Install the same on both when it suits you.")


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
