"""`mcp`."""

import os
import sys

import click

from ctl.arguments import as_run_id
from ctl.session import USER_AGENT, Session, command
from triggerd.client import Client
from triggerd.client.endpoints import enclosing_run


@command()
@click.option("--url", metavar="URL", help="The [api] listener, with the token in $TRIGGERD_TOKEN.")
def mcp(session: Session, url: str | None) -> None:
    """Serve the daemon's controls to an assistant, over MCP.

    It speaks on standard input and output, and offers only the tools that its socket or its token
    allows.

    \b
      claude mcp add triggerd -- triggerctl mcp
    """
    from ctl.mcp.protocol import McpServer
    from ctl.mcp.tools import Toolbox

    if url is None:
        toolbox = Toolbox(session.client, lambda: as_run_id(enclosing_run(session.client.address)))
    elif session.socket or session.config:
        raise click.UsageError("Give --url, or else --socket or --config.")
    elif not (token := os.environ.get("TRIGGERD_TOKEN")):
        raise click.UsageError("--url needs a token; put it in the variable TRIGGERD_TOKEN.")
    else:
        try:
            toolbox = Toolbox(Client(url=url, token=token, actor="mcp", user_agent=USER_AGENT))
        except ValueError:
            raise click.UsageError(
                "Write --url like http://127.0.0.1:8421, and the token alone in TRIGGERD_TOKEN."
            ) from None
    McpServer(toolbox, sys.stdout.buffer).serve(sys.stdin.buffer)
