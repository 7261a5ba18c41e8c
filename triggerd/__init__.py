"""triggerd starts AI agents and commands when something happens."""

__version__ = "0.1.0"
