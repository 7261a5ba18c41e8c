"""Finds the command that was asked for, runs it, and turns what went wrong into an exit code."""

import os
import sys
from importlib import import_module

import click

from ctl.display.screen import prepare_streams
from ctl.session import Session, shared_options
from triggerd import __version__

PROGRAM = "triggerctl"
COMPLETION_VARIABLE = "_TRIGGERCTL_COMPLETE"

SECTIONS = {
    "See what is going on": {
        "list": "ctl.commands.listing:list_triggers",
        "show": "ctl.commands.triggers:show",
        "status": "ctl.commands.daemon:status",
        "runs": "ctl.commands.runs:runs",
        "logs": "ctl.commands.runs:logs",
        "inspect": "ctl.commands.inspection:inspect",
        "events": "ctl.commands.events:events",
        "next": "ctl.commands.slots:next_slots",
        "workers": "ctl.commands.cluster:workers",
        "dashboard": "ctl.commands.daemon:dashboard",
    },
    "Start, stop and approve runs": {
        "fire": "ctl.commands.firing:fire",
        "replay": "ctl.commands.firing:replay",
        "continue": "ctl.commands.firing:continue_run",
        "cancel": "ctl.commands.firing:cancel",
        "approvals": "ctl.commands.approvals:approvals",
        "approve": "ctl.commands.approvals:approve",
        "reject": "ctl.commands.approvals:reject",
        "pause": "ctl.commands.triggers:pause",
        "resume": "ctl.commands.triggers:resume",
    },
    "Send events": {
        "secret": "ctl.commands.deliveries:secret",
        "send": "ctl.commands.deliveries:send",
        "deployed": "ctl.commands.deliveries:deployed",
        "ingest": "ctl.commands.ingest:ingest",
    },
    "Manage triggers without a config file": {
        "create": "ctl.commands.editing:create",
        "update": "ctl.commands.editing:update",
        "delete": "ctl.commands.triggers:delete",
        "restore": "ctl.commands.triggers:restore",
        "export": "ctl.commands.triggers:export",
    },
    "Set up": {
        "init": "ctl.commands.setup:init",
        "import": "ctl.imports:import_group",
        "check": "ctl.commands.setup:check",
        "reload": "ctl.commands.daemon:reload",
        "notify": "ctl.commands.daemon:notify",
        "cluster": "ctl.commands.cluster:cluster",
    },
    "Maintain and connect": {
        "doctor": "ctl.commands.daemon:doctor",
        "backup": "ctl.commands.backup:backup",
        "mcp": "ctl.commands.mcp:mcp",
        "schema": "ctl.commands.setup:schema",
        "completion": "ctl.commands.setup:completion",
    },
}
COMMANDS = {name: place for section in SECTIONS.values() for name, place in section.items()}


class LazyGroup(click.Group):
    """Imports a command's module only when it is needed."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module, _, name = COMMANDS[cmd_name].partition(":")
        command: click.Command = getattr(import_module(module), name)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in COMMANDS and not ctx.resilient_parsing:
            from triggerd.model.errors import did_you_mean
            from triggerd.model.text import quoted

            ctx.fail(f"No such command {quoted(args[0])}.{did_you_mean(args[0], COMMANDS)}")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        longest = max(map(len, COMMANDS))
        for title, names in SECTIONS.items():
            commands = {name: self.get_command(ctx, name) for name in names}
            with formatter.section(title):
                formatter.write_dl(
                    [(name.ljust(longest), c.get_short_help_str(64)) for name, c in commands.items() if c]
                )


@click.group(PROGRAM, cls=LazyGroup, params=shared_options())
@click.version_option(__version__, message="%(prog)s %(version)s")
def root() -> None:
    """Control triggerd, which starts agents and commands when something happens.

    \b
    To begin:  triggerctl init         writes a first config
               triggerctl COMMAND -h   explains a command

    Exit codes: 0 done; 1 refused, or the awaited run did not complete; 2 usage; 3 no daemon.
    """


def run(arguments: list[str]) -> int:
    prepare_streams()
    session = Session()
    settings = {"obj": session, "help_option_names": ["-h", "--help"]}
    if instruction := os.environ.get(COMPLETION_VARIABLE):
        from click.shell_completion import shell_complete

        return shell_complete(root, settings, PROGRAM, COMPLETION_VARIABLE, instruction)
    try:
        # Not through `root.main`, which takes Ctrl-C and a closed pipe for ordinary failures.
        with root.make_context(PROGRAM, arguments, None, **settings) as context:
            root.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as ending:
        return ending.exit_code
    except BrokenPipeError:
        raise
    except Exception as error:
        from ctl.failures import report

        return report(session, error)
    return 0
