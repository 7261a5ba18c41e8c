"""The control API's request bodies and queries."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

RunId = Annotated[int, Meta(ge=1, le=2**63 - 1)]
Name = Annotated[str, Meta(min_length=1, max_length=512)]


class Strict(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class Page(Strict, frozen=True, kw_only=True):
    page_size: Annotated[int, Meta(ge=1, description="Larger values count as 1000")] = 100
    page_token: str = ""


class ListTriggers(Page, frozen=True, kw_only=True):
    filter: Annotated[str, Meta(description="A predicate over a trigger's JSON")] = ""
    order_by: Annotated[str, Meta(description="Fields, each with an optional `desc`")] = "name"
    show_deleted: bool = False
    max_finished: (
        Annotated[int, Meta(ge=0, le=1000, description="List only the last ones to finish")] | None
    ) = None


class ListRuns(Page, frozen=True, kw_only=True):
    status: Annotated[str, Meta(description="One status, or several with commas between")] = ""
    source: Annotated[str, Meta(description="One source, or several with commas between")] = ""
    since: Annotated[str, Meta(description="An ISO 8601 time, or a duration back from now")] = ""
    parent_id: RunId | None = None


class Update(Strict, frozen=True, kw_only=True):
    update_mask: Annotated[str, Meta(description="The keys to change, with commas between")] = ""


class Delete(Strict, frozen=True, kw_only=True):
    purge: bool = False


class Execute(Strict, frozen=True, kw_only=True):
    message: str | None = None
    input: Any = None
    idempotency_key: str | None = None
    parent_id: RunId | None = None
    wait: Annotated[bool, Meta(description="Answer when the run has ended")] = False
    awaited: Annotated[
        bool, Meta(description="The parent waits for it some other way, lending its slots")
    ] = False


class Approve(Strict, frozen=True, kw_only=True):
    version: Annotated[str | None, Meta(description="Refuse unless the run's `approval` still has it")] = None


class Reject(Strict, frozen=True, kw_only=True):
    message: Annotated[str, Meta(max_length=2000, description="Why")] | None = None


class Continue(Strict, frozen=True, kw_only=True):
    message: str
    wait: Annotated[bool, Meta(description="Answer when the run has ended")] = False


class GetRun(Strict, frozen=True, kw_only=True):
    wait: Annotated[bool, Meta(description="Answer when the run has ended")] = False
    timeout: Annotated[float, Meta(gt=0, le=86400, description="Seconds at most for `wait`")] | None = None


class ReadLog(Strict, frozen=True, kw_only=True):
    offset: Annotated[int, Meta(ge=0, le=2**62)] = 0
    follow: bool = False
    format: Literal["raw", "text"] = "raw"
    escapes: bool = False  # with `text`: lines that are no CLI's events keep their bytes
    position: Annotated[int, Meta(ge=0, le=2**62)] | None = None  # of the last frame that was received


class NextSlots(Strict, frozen=True, kw_only=True):
    after: str = ""
    count: Annotated[int, Meta(ge=1, le=1000)] = 5


class Delivery(Strict, frozen=True, kw_only=True):
    """A test delivery to a webhook."""

    body: str = "{}"
    content_type: str = "application/json"
    headers: dict[str, str] = {}
    query: dict[str, str] = {}
    method: Annotated[str | None, Meta(description="POST, or else the first of its `methods`")] = None


class Deployed(Strict, frozen=True, kw_only=True):
    repository: Name
    environment: Name
    sha: Name
    ref: Name | None = None
    connection: Name | None = None


class Ingest(Strict, frozen=True, kw_only=True):
    table: Name
    connection: Name | None = None


class DashboardLink(Strict, frozen=True, kw_only=True):
    role: Literal["read", "operate", "admin"] = "admin"


class Export(Strict, frozen=True, kw_only=True):
    filter: str = ""
    triggers_only: Annotated[bool, Meta(description="Leave out the agents and connections they use")] = False


class Timeline(Strict, frozen=True, kw_only=True):
    triggers: Annotated[str, Meta(description="Up to 100 slugs, with commas between")]
    hours: Annotated[float, Meta(ge=0.01, le=168, description="How far to look back, and ahead")] = 24
    buckets: Annotated[int, Meta(ge=1, le=500, description="Parts that each half is cut into")] = 240
