"""Commands that stand in for a sender, or equip one."""

from __future__ import annotations

import shlex
from collections.abc import Callable
from typing import TYPE_CHECKING

import click

from ctl.arguments import Slug, pairs
from ctl.awaiting import await_run, awaiting_options, exit_code, report_run
from ctl.display.runs import show_runs
from ctl.display.secrets import show_secret
from ctl.display.spans import BOLD, GREEN, YELLOW, Span
from ctl.display.table import show_fields
from ctl.display.words import as_json
from ctl.failures import complain
from ctl.reading import checked_json, text_of
from ctl.session import DONE, REFUSED, Session, command
from triggerd.client import ApiError, Client
from triggerd.model.errors import did_you_mean
from triggerd.model.text import plural

if TYPE_CHECKING:
    from triggerd.model.wire import PreviewAnswer, SendAnswer

_WEBHOOKS = "type = 'webhook'"
EVENT_HEADERS = {
    "hmac": "X-GitHub-Event",
    "github": "X-GitHub-Event",
    "gitea": "X-Gitea-Event",
    "gitlab": "X-Gitlab-Event",
    "shopify": "X-Shopify-Topic",
    "linear": "Linear-Event",
    "sentry": "Sentry-Hook-Resource",
    "bitbucket": "X-Event-Key",
    "buildkite": "X-Buildkite-Event",
    "circleci": "Circleci-Event-Type",
    "twitch": "Twitch-Eventsub-Subscription-Type",
}


@command()
@click.argument("name", type=Slug(_WEBHOOKS))
@click.option("--connection", is_flag=True, help="NAME is a connection, though a webhook has that name too.")
def secret(session: Session, name: str, connection: bool) -> None:
    """Mint or rotate the secret of a webhook or a connection.

    It is shown once. Into a pipe or a file, only the secret is printed.
    """
    mint, url = _secret_owner(session.client, name, connection)
    minted = mint(name)
    if session.as_json({"secret": minted}):
        return
    if session.out.is_terminal:
        show_secret(session.out, name, minted, url)
    else:
        session.out.line(minted)


def _secret_owner(client: Client, name: str, is_connection: bool) -> tuple[Callable[[str], str], str | None]:
    """How to mint for `name`, and its URL. Nothing is asked after minting, so nothing can lose the secret."""
    urls = {connection["name"]: connection["url"] for connection in client.status()["connections"]}
    if not is_connection:
        try:
            trigger = client.get_trigger(name)
        except ApiError as error:
            if name not in urls:
                hint = "" if "Did you mean" in error.message else did_you_mean(name, urls)
                raise ApiError(error.status, error.code, error.message + hint) from None
        else:
            if trigger["type"] == "webhook" or name not in urls:
                return client.mint_secret, trigger["url"]
    return client.mint_connection_secret, urls.get(name)


@command()
@click.argument("slug", type=Slug(_WEBHOOKS))
@click.option("--body", default="{}", metavar="JSON|@FILE|-", help="The payload.  [default: {}]")
@click.option("-H", "--header", "header_lines", multiple=True, metavar="NAME:VALUE", help="A header to add.")
@click.option("--event", metavar="NAME", help="Sets the sender's event header, such as X-GitHub-Event.")
@click.option("--query", "query_pairs", multiple=True, metavar="NAME=VALUE", help="A query parameter to add.")
@click.option("-X", "--method", metavar="METHOD", help="One of its `methods`.  [default: POST, or its first]")
@click.option("--dry-run", is_flag=True, help="Only show the filter's verdict, the prompt and the command.")
@awaiting_options
def send(
    session: Session,
    slug: str,
    body: str,
    header_lines: tuple[str, ...],
    event: str | None,
    query_pairs: tuple[str, ...],
    method: str | None,
    dry_run: bool,
    wait: bool,
    follow: bool,
) -> int:
    """Send a signed test delivery to a webhook.

    The daemon signs it and posts it to its own listener, so it takes the way of a real one.
    """
    if dry_run and (wait or follow):
        raise click.UsageError("--dry-run starts no run to wait for.")
    headers = {name.lower(): value.strip() for name, value in pairs(header_lines, ":", "--header").items()}
    query = pairs(query_pairs, "=", "--query")
    text = text_of(body, "--body")
    if "content-type" not in headers:
        checked_json(text, body, "--body", "For another kind of body, add -H 'Content-Type: ...'")
    content_type = headers.pop("content-type", "application/json")
    if event:
        headers[_event_header(session.client, slug).lower()] = event
    if dry_run:
        preview = session.client.preview(
            slug, text, content_type=content_type, headers=headers, query=query, method=method
        )
        if not session.as_json(preview):
            _show_preview(session, preview)
        return DONE
    answer = session.client.send(
        slug, text, content_type=content_type, headers=headers, query=query, method=method
    )
    return _report_delivery(session, answer, awaited=wait or follow, follow=follow)


def _event_header(client: Client, slug: str) -> str:
    auth = client.get_trigger(slug).get("auth", "hmac")
    if auth not in EVENT_HEADERS:
        raise click.BadParameter(
            f"'{auth}' senders have no event header; name the event in --body, or add a header with -H",
            param_hint="--event",
        )
    return EVENT_HEADERS[auth]


def _report_delivery(session: Session, answer: SendAnswer, *, awaited: bool, follow: bool) -> int:
    if answer["http_status"] >= 300 and not answer.get("run_id"):  # a run that failed is no refusal
        reason = answer["error"]["message"] if "error" in answer else "it gave no reason"
        complain(session.err, f"{answer['url']} answered {answer['http_status']}: {reason}")
        session.as_json(answer)
        return REFUSED
    if not session.json:
        verdict = ", ".join(filter(None, [answer.get("status"), answer.get("reason")]))
        screen = session.err if follow else session.out
        screen.say(f"{answer['url']} answered {answer['http_status']}", f" ({verdict})" * bool(verdict))
        if (text := answer.get("text")) and not follow:
            show_fields(screen, [("Answer", text.rstrip())])
    if not (run_id := answer.get("run_id")):
        session.as_json(answer)
        return REFUSED if awaited else DONE
    run = await_run(session, run_id, follow=follow) if awaited else session.client.get_run(run_id)
    if awaited:
        answer["run_status"], answer["summary"], answer["output"] = (
            run["status"],
            run["summary"],
            run["output"],
        )
    if not session.as_json(answer):
        report_run(session, run, followed=follow)
    return exit_code(run, awaited=True) if awaited or answer["http_status"] >= 300 else DONE


def _show_preview(session: Session, preview: PreviewAnswer) -> None:
    if preview["matched"]:
        session.out.say(Span("✓ It would run.", GREEN), " Nothing was sent.")
    else:
        session.out.say(
            Span("✗ It would be skipped: the filter does not match.", YELLOW), " Nothing was sent."
        )
    session.out.line()
    show_fields(
        session.out,
        [
            ("Filter", preview["filter"] or "none"),
            ("It saw", "\n".join(f"{path} = {as_json(value)}" for path, value in preview["seen"].items())),
            ("Agent", preview["agent"]),
            ("Command", shlex.join(preview["command"] or [])),
            ("Prompt", preview["prompt"]),
        ],
    )


@command()
@click.argument("repository")
@click.argument("environment")
@click.argument("sha")
@click.option("--ref", help="The branch or tag that was deployed.")
@click.option("--connection", metavar="NAME", help="Which deploys connection, if there are several.")
def deployed(
    session: Session, repository: str, environment: str, sha: str, ref: str | None, connection: str | None
) -> None:
    """Report a successful deploy to post_deploy triggers."""
    answer = session.client.deployed(repository, environment, sha, ref=ref, connection=connection)
    if session.as_json(answer):
        return
    matched = plural(answer["matched"], "trigger") if answer["matched"] else "no trigger"
    session.out.say("The deploy of ", Span(repository, BOLD), f" to {environment} matched {matched}.")
    if answer["runs"]:
        session.out.line()
        show_runs(session.out, answer["runs"])
