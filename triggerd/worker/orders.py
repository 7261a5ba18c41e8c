"""Fits an order to this machine: its secrets, and its paths."""

import os

from msgspec.structs import replace

from triggerd.config.errors import ConfigError
from triggerd.config.secrets import SecretSources
from triggerd.model.definitions.agent import Agent
from triggerd.model.definitions.cluster import WorkerConfig
from triggerd.model.errors import CannotRun
from triggerd.runner.order import Order


def localized(order: Order, config: WorkerConfig) -> Order:
    """`env_file` is read for each order, so a change to it needs no restart.

    Only git's token may be missing, since git can have credentials of its own here.
    """
    worker, password_env = config.worker, config.cluster.password_env
    try:
        sources = SecretSources(worker.env_file)
    except ConfigError as error:
        raise CannotRun(f"the worker {worker.name} cannot read its secrets: {error}") from None
    secrets = {}
    for name in order.secrets:
        if name == password_env:
            raise CannotRun(
                f"the secret {name} is the password of the worker {worker.name}, which no job gets"
            )
        if value := sources.get(name):
            secrets[name] = value
        elif any(
            name in (*agent.secrets, agent.secret_env) for agent in (order.agent, *order.members.values())
        ):
            raise CannotRun(
                f"the secret {name} is not set on the worker {worker.name}; add it to its `env_file`"
            )
    folder = os.path.dirname(config.path)
    return replace(
        order,
        agent=_moved(order.agent, folder),
        members={name: _moved(member, folder) for name, member in order.members.items()},
        secrets=secrets,
        hidden=order.hidden.union(sources.names_in_file, filter(None, [password_env])),
        private_paths=(*order.private_paths, config.path, *filter(None, [worker.env_file])),
    )


def _moved(agent: Agent, folder: str) -> Agent:
    """Where this machine lacks the folder of the daemon's config, that of the worker's stands for it."""
    if os.path.isdir(agent.folder):
        return agent

    def move(path: str) -> str:
        return folder + path[len(agent.folder) :] if f"{path}/".startswith(f"{agent.folder}/") else path

    sandbox = agent.sandbox
    return replace(
        agent,
        folder=folder,
        cwd=agent.cwd and move(agent.cwd),
        handler=agent.handler and move(agent.handler),
        repository=agent.repository and move(agent.repository),
        sandbox=sandbox
        and replace(sandbox, read=tuple(map(move, sandbox.read)), write=tuple(map(move, sandbox.write))),
    )
