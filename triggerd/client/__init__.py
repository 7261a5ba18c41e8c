"""The Python client of the control API. It needs only the standard library."""

from triggerd.client.client import Client
from triggerd.client.errors import AccessDenied, ApiError, ClientError, ConnectionLost, NoDaemon
from triggerd.client.stream import Stream

__all__ = ["AccessDenied", "ApiError", "Client", "ClientError", "ConnectionLost", "NoDaemon", "Stream"]
