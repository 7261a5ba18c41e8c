"""One method for each route of the control API."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, cast

from triggerd import __version__
from triggerd.client.endpoints import TcpEndpoint, UnixEndpoint, enclosing_run
from triggerd.client.errors import ApiError, ClientError, ConnectionLost
from triggerd.client.paths import connection_path, notifier_path, run_path, trigger_path
from triggerd.client.patience import FollowedLog, Patience
from triggerd.client.stream import Stream, open_events
from triggerd.client.transport import Transport
from triggerd.model.vocabulary import UNFINISHED

if TYPE_CHECKING:  # building these types would slow down every start of triggerctl
    from triggerd.model import wire
    from triggerd.model.vocabulary import Source

_KEEP_ALIVE = 15  # seconds between the daemon's signs of life on the event stream
_HELD_ANSWER = 30  # how long a webhook may hold its answer back for the run's result


class Client:
    """Controls a daemon. It keeps no connection between calls, so threads can share one.

    With neither `socket` nor `url` it looks for the daemon as triggerctl does, starting from
    `config` if that is given. `actor` is recorded on the runs that it starts. `timeout` is how
    long the daemon may stay silent; calls that wait for a run are not bound by it. Where the runner
    is separate, those also wait up to `reconnect` seconds for a daemon that has gone, and call `on_gap`.
    """

    def __init__(
        self,
        socket: str | os.PathLike[str] | None = None,
        *,
        url: str | None = None,
        token: str | None = None,
        config: str | os.PathLike[str] | None = None,
        actor: str | None = None,
        user_agent: str = f"triggerd-client/{__version__}",
        timeout: float | None = 60,
        reconnect: float = 300,
        on_gap: Callable[[], None] | None = None,
    ) -> None:
        if socket is not None and url is not None:
            raise ValueError("give either a socket or a url")
        if socket is not None and "://" in os.fspath(socket):
            raise ValueError("pass a URL as Client(url=..., token=...)")
        headers = {"User-Agent": user_agent}
        if token:
            headers["Authorization"] = f"Bearer {token.strip()}"
        if actor:
            headers["X-Triggerd-Actor"] = ascii(actor)[1:-1]
        endpoint = TcpEndpoint(url) if url is not None else UnixEndpoint(socket, config)
        if run_id := enclosing_run(endpoint.address):
            headers["X-Triggerd-Run"] = run_id  # a job must not pass for a person
        self._transport = Transport(endpoint, headers, timeout)
        self._reconnect, self._on_gap = reconnect, on_gap

    @property
    def address(self) -> str:
        """The socket's path or the URL. Where it is searched for, it is settled by the first call."""
        return self._transport.endpoint.address

    # Triggers

    def list_triggers(
        self, *, filter: str = "", order_by: str = "", show_deleted: bool = False, page_size: int = 1000
    ) -> Iterator[wire.TriggerJson]:
        """Every matching trigger. Pages are fetched as they are needed."""
        for page in self.trigger_pages(
            filter=filter, order_by=order_by, show_deleted=show_deleted, page_size=page_size
        ):
            yield from page["triggers"]

    def trigger_pages(
        self,
        *,
        filter: str = "",
        order_by: str = "",
        show_deleted: bool = False,
        page_size: int = 1000,
        max_finished: int | None = None,
    ) -> Iterator[wire.TriggersAnswer]:
        """The same list as whole answers, which also hold the config's errors."""
        return self._pages(
            "/api/triggers",
            filter=filter,
            order_by=order_by,
            show_deleted=show_deleted,
            page_size=page_size,
            max_finished=max_finished,
        )

    def get_trigger(self, slug: str) -> wire.TriggerJson:
        return self._trigger_from("GET", trigger_path(slug))

    def create_trigger(self, keys: Mapping[str, Any]) -> wire.CreatedAnswer:
        """For a webhook that is given no secret, the answer holds a minted one, this once."""
        return cast("wire.CreatedAnswer", self._call("POST", "/api/triggers", keys))

    def update_trigger(
        self, slug: str, keys: Mapping[str, Any], *, update_mask: Sequence[str] = ()
    ) -> wire.TriggerJson:
        """Keys that are not given are kept, and None resets one."""
        return self._trigger_from("PATCH", trigger_path(slug), keys, update_mask=_joined(update_mask))

    def delete_trigger(self, slug: str, *, purge: bool = False) -> None:
        self._call("DELETE", trigger_path(slug), purge=purge)

    def restore(self, slug: str) -> wire.TriggerJson:
        return self._trigger_from("POST", f"{trigger_path(slug)}/restore")

    def pause(self, slug: str) -> wire.TriggerJson:
        return self._trigger_from("POST", f"{trigger_path(slug)}/pause")

    def resume(self, slug: str) -> wire.TriggerJson:
        return self._trigger_from("POST", f"{trigger_path(slug)}/resume")

    def mint_secret(self, slug: str) -> str:
        """A new secret for a webhook. It replaces the one minted before."""
        return str(self._call("POST", f"{trigger_path(slug)}/secret")["secret"])

    def next_slots(self, slug: str, *, after: str = "", count: int = 5) -> list[str]:
        return list(self._call("GET", f"{trigger_path(slug)}/next", after=after, count=count)["next"])

    def changes(self, slug: str) -> list[wire.ChangeJson]:
        """Who changed, paused or resumed a trigger, newest first."""
        return list(self._call("GET", f"{trigger_path(slug)}/changes")["changes"])

    def execute(
        self,
        slug: str,
        *,
        message: str | None = None,
        input: Any = None,
        idempotency_key: str | None = None,
        parent_id: int | None = None,
        wait: bool = False,
        awaited: bool = False,
    ) -> wire.ExecuteAnswer:
        """Fire a trigger. Set `awaited` where the parent run waits for it other than with `wait`."""
        body = {
            "message": message,
            "input": input,
            "idempotency_key": idempotency_key,
            "parent_id": parent_id,
            "wait": wait,
            "awaited": awaited,
        }
        path = f"{trigger_path(slug)}/execute"
        if not (wait and self._runs_outlive_daemon(trigger_path(slug))):
            return cast("wire.ExecuteAnswer", self._call("POST", path, body, patience=None if wait else 0))
        # In two steps, since the wait is safe to repeat and the fire is not.
        answer: wire.ExecuteAnswer = self._call("POST", path, body | {"wait": False, "awaited": True})
        if answer["run"]["status"] in UNFINISHED:
            answer["run"] = self.get_run(answer["run"]["id"], wait=True)
            with suppress(ClientError):  # it was removed while its run went on
                answer["trigger"] = self.get_trigger(slug)
        answer["ok"] = answer["run"]["status"] == "completed"
        return answer

    def send(
        self,
        slug: str,
        body: str = "{}",
        *,
        content_type: str = "application/json",
        headers: Mapping[str, str] | None = None,
        query: Mapping[str, str] | None = None,
        method: str | None = None,
    ) -> wire.SendAnswer:
        """Have the daemon sign a test delivery and post it to its own listener."""
        delivery = _delivery(body, content_type, headers, query, method)
        answer = self._call("POST", f"{trigger_path(slug)}/send", delivery, patience=_HELD_ANSWER)
        return cast("wire.SendAnswer", answer)

    def preview(
        self,
        slug: str,
        body: str = "{}",
        *,
        content_type: str = "application/json",
        headers: Mapping[str, str] | None = None,
        query: Mapping[str, str] | None = None,
        method: str | None = None,
    ) -> wire.PreviewAnswer:
        """What that delivery would do. Nothing is stored or run."""
        delivery = _delivery(body, content_type, headers, query, method)
        return cast("wire.PreviewAnswer", self._call("POST", f"{trigger_path(slug)}/preview", delivery))

    # Runs

    def list_runs(
        self,
        slug: str | None = None,
        *,
        status: str | Sequence[str] = (),
        source: Source | None = None,
        since: str = "",
        parent_id: int | None = None,
        page_size: int = 100,
    ) -> Iterator[wire.RunJson]:
        """Every matching run, newest first. `since` is an ISO 8601 time, or a duration such as "2h"."""
        path = "/api/runs" if slug is None else f"{trigger_path(slug)}/runs"
        for page in self._pages(
            path, status=_joined(status), source=source, since=since, parent_id=parent_id, page_size=page_size
        ):
            yield from page["runs"]

    def get_run(self, run_id: int, *, wait: bool = False, timeout: float | None = None) -> wire.RunDetailJson:
        """With `wait`, returns once the run has ended, or as it stands after `timeout` seconds."""
        path, patience = run_path(run_id), self._patience()
        if not (wait and self._runs_outlive_daemon(path)):
            return self._run_from("GET", path, wait=wait, timeout=timeout, patience=None if wait else 0)

        def ended() -> wire.RunDetailJson:
            began = time.monotonic()
            try:
                return self._run_from("GET", path, wait=True, timeout=timeout, patience=None)
            except (ConnectionLost, ApiError):
                if time.monotonic() - began > 1:  # the daemon was there, and waiting too
                    patience.renew()
                raise

        return patience.repeat(ended)

    def cancel(self, run_id: int) -> wire.RunDetailJson:
        return self._run_from("POST", f"{run_path(run_id)}/cancel")

    def approvals(self) -> Iterator[wire.RunDetailJson]:
        """The runs that wait for approval, oldest first."""
        for page in self._pages("/api/approvals"):
            yield from page["runs"]

    def approve(self, run_id: int, *, version: str | None = None) -> wire.RunDetailJson:
        """With the `version` of the run's `approval`, it is refused if the definition has changed since."""
        return self._run_from("POST", f"{run_path(run_id)}/approve", {"version": version})

    def reject(self, run_id: int, *, message: str | None = None) -> wire.RunDetailJson:
        return self._run_from("POST", f"{run_path(run_id)}/reject", {"message": message})

    def replay(self, run_id: int) -> wire.RunDetailJson:
        """A new run of the stored fire."""
        return self._run_from("POST", f"{run_path(run_id)}/replay")

    def continue_run(self, run_id: int, message: str, *, wait: bool = False) -> wire.RunDetailJson:
        """Send the next message, as a new run at the end of this run's conversation."""
        run = self._run_from("POST", f"{run_path(run_id)}/continue", {"message": message})
        return self.get_run(run["id"], wait=True) if wait else run

    def conversation(self, run_id: int, *, page_token: str = "") -> wire.ConversationAnswer:
        """A page of the runs of this run's conversation, newest first."""
        answer = self._call("GET", f"{run_path(run_id)}/conversation", page_token=page_token)
        return cast("wire.ConversationAnswer", answer)

    def log(
        self,
        run_id: int,
        *,
        offset: int = 0,
        follow: bool = False,
        format: str = "raw",
        escapes: bool = False,
    ) -> Stream[bytes]:
        """A run's output, or with `format="text"` its transcript. With `follow`, until the run has ended."""
        query: dict[str, Any] = {"offset": offset, "follow": follow}
        if format != "raw":
            query |= {"format": format, "escapes": escapes}
        path = f"{run_path(run_id)}/log"
        if follow:
            return FollowedLog(self._transport, path, query, self._patience())
        response = self._transport.open("GET", path, query)
        return Stream(response, response.chunks())

    def events(self) -> Stream[wire.EventJson]:
        """Every event from now on. It ends only after a `stream.dropped`, or with ConnectionLost."""
        return open_events(self._transport.open("GET", "/api/events", patience=_KEEP_ALIVE))

    def timeline(self, slugs: Sequence[str], *, hours: float = 24, buckets: int = 240) -> wire.TimelineAnswer:
        answer = self._call("GET", "/api/timeline", triggers=_joined(slugs), hours=hours, buckets=buckets)
        return cast("wire.TimelineAnswer", answer)

    # Connections

    def mint_connection_secret(self, name: str) -> str:
        return str(self._call("POST", f"{connection_path(name)}/secret")["secret"])

    def deployed(
        self,
        repository: str,
        environment: str,
        sha: str,
        *,
        ref: str | None = None,
        connection: str | None = None,
    ) -> wire.DeployAnswer:
        """Report a successful deploy."""
        body = {"repository": repository, "environment": environment, "sha": sha}
        answer = self._call("POST", "/api/deploys", body | {"ref": ref, "connection": connection})
        return cast("wire.DeployAnswer", answer)

    def ingest(
        self,
        table: str,
        rows: Iterable[Mapping[str, Any]] | bytes,
        *,
        connection: str | None = None,
        idempotency_key: str | None = None,
    ) -> wire.RowsAnswer:
        """Offer one batch to the row triggers: objects, or JSON lines that are already encoded.

        Sent again under the same `idempotency_key`, it fires only the rows that have not yet fired.
        """
        lines = rows if isinstance(rows, bytes) else "\n".join(json.dumps(dict(row)) for row in rows).encode()
        # A header, which an older daemon passes over. It would refuse a query that it does not know.
        headers = {"Idempotency-Key": ascii(idempotency_key)[1:-1]} if idempotency_key else None
        query = {"table": table, "connection": connection}
        answer = self._transport.open("POST", "/api/rows", query, lines, headers=headers).json()
        return cast("wire.RowsAnswer", answer)

    # The daemon

    def caller(self) -> wire.CallerAnswer:
        """Who the daemon takes this client for, and what it may do."""
        return cast("wire.CallerAnswer", self._call("GET", "/api/caller"))

    def health(self) -> wire.HealthAnswer:
        return cast("wire.HealthAnswer", self._call("GET", "/api/triggers/health"))

    def status(self) -> wire.StatusAnswer:
        return cast("wire.StatusAnswer", self._call("GET", "/api/status"))

    def workers(self) -> wire.WorkersAnswer:
        return cast("wire.WorkersAnswer", self._call("GET", "/api/workers"))

    def doctor(self) -> wire.DoctorAnswer:
        return cast("wire.DoctorAnswer", self._call("GET", "/api/doctor"))

    def reload(self) -> wire.ReloadAnswer:
        return cast("wire.ReloadAnswer", self._call("POST", "/api/reload"))

    def export(self, *, filter: str = "", triggers_only: bool = False) -> wire.ExportAnswer:
        answer = self._call("GET", "/api/export", filter=filter, triggers_only=triggers_only)
        return cast("wire.ExportAnswer", answer)

    def backup(self) -> wire.BackupAnswer:
        """Have the daemon write a consistent copy of its database under `state_dir`."""
        return cast("wire.BackupAnswer", self._call("POST", "/api/backup", patience=None))

    def dashboard(self, role: str | None = None) -> wire.LinkAnswer:
        """A link that signs a browser in, with the role "read", "operate" or else "admin"."""
        return cast("wire.LinkAnswer", self._call("GET", "/api/dashboard", role=role))

    def notify(self, name: str) -> wire.NotifyAnswer:
        """Send a test message through a notifier, and wait until its service has taken it."""
        answer = self._call("POST", f"{notifier_path(name)}/test", patience=None)
        return cast("wire.NotifyAnswer", answer)

    def metrics(self) -> str:
        return self._transport.open("GET", "/metrics").read().decode()

    def openapi(self) -> dict[str, Any]:
        return dict(self._call("GET", "/api/openapi.json"))

    def schema(self) -> dict[str, Any]:
        """The JSON Schema of the config file."""
        return dict(self._call("GET", "/api/schema.json"))

    def _patience(self) -> Patience:
        return Patience(self._transport, self._reconnect, self._on_gap)

    def _runs_outlive_daemon(self, probe: str) -> bool:
        """Every answer says so. Before the first, `probe` is fetched."""
        if self._transport.runner_is_separate is None:
            with suppress(ApiError):  # the call itself will say why
                self._call("GET", probe)
        return bool(self._transport.runner_is_separate)

    def _call(
        self,
        method: str,
        path: str,
        body: Mapping[str, Any] | bytes | None = None,
        /,
        *,
        patience: float | None = 0,
        **query: Any,
    ) -> Any:
        return self._transport.open(method, path, query, body, patience=patience).json()

    def _trigger_from(self, *request: Any, **query: Any) -> wire.TriggerJson:
        return cast("wire.TriggerJson", self._call(*request, **query)["trigger"])

    def _run_from(self, *request: Any, **query: Any) -> wire.RunDetailJson:
        return cast("wire.RunDetailJson", self._call(*request, **query)["run"])

    def _pages(self, path: str, **query: Any) -> Iterator[Any]:
        token = ""
        while True:
            page = self._call("GET", path, page_token=token, **query)
            token = page["next_page_token"]
            yield page
            if not token:
                return


def _joined(words: str | Sequence[str]) -> str:
    return words if isinstance(words, str) else ",".join(words)


def _delivery(
    body: str,
    content_type: str,
    headers: Mapping[str, str] | None,
    query: Mapping[str, str] | None,
    method: str | None,
) -> dict[str, Any]:
    return {
        "body": body,
        "content_type": content_type,
        "headers": dict(headers or {}),
        "query": dict(query or {}),
        **({"method": method} if method else {}),
    }
