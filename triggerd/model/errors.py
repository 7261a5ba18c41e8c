"""The errors that a caller can be told about. Each message names the cause and the way out."""

from collections.abc import Iterable


class InvalidValue(ValueError):
    """Text that one of the parsers cannot read. The caller adds where it stood."""


class TriggerdError(Exception):
    """A refusal, with the code and the HTTP status that it is answered with."""

    code = "INTERNAL_ERROR"
    status = 500

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.message = message


class InvalidRequest(TriggerdError):
    code, status = "INVALID_REQUEST", 400


class Unauthorized(TriggerdError):
    code, status = "UNAUTHORIZED", 401
    challenges: tuple[str, ...] = ("Bearer",)  # the ways to log in that the answer offers


class PermissionDenied(TriggerdError):
    code, status = "PERMISSION_DENIED", 403


class NotFound(TriggerdError):
    code, status = "NOT_FOUND", 404


class WrongMethod(TriggerdError):
    code, status = "METHOD_NOT_ALLOWED", 405

    def __init__(self, method: str, allowed: Iterable[str]) -> None:
        self.allowed = ", ".join(allowed)
        super().__init__(f"this takes only {self.allowed}, not {method[:20]}")


class BodyTooSlow(TriggerdError):
    code, status = "REQUEST_TIMEOUT", 408


class TriggerExists(TriggerdError):
    code, status = "TRIGGER_EXISTS", 409


class DefinedInFile(TriggerdError):
    code, status = "DEFINED_IN_FILE", 409


class SecretUnset(TriggerdError):
    code, status = "SECRET_UNSET", 409


class Conflict(TriggerdError):
    code, status = "CONFLICT", 409


class RunEnded(TriggerdError):
    code, status = "RUN_ENDED", 409


class NoConversation(TriggerdError):
    code, status = "NO_CONVERSATION", 409


class BodyTooLarge(TriggerdError):
    code, status = "PAYLOAD_TOO_LARGE", 413


class TriggerLimitReached(TriggerdError):
    code, status = "TRIGGER_LIMIT_REACHED", 429


class RateLimited(TriggerdError):
    code, status = "RATE_LIMITED", 429

    def __init__(self, message: str, retry_after: int) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class TriggersDisabled(TriggerdError):
    code, status = "TRIGGER_DISABLED", 500


class NotDelivered(TriggerdError):
    code, status = "NOT_DELIVERED", 502


class Unavailable(TriggerdError):
    code, status = "UNAVAILABLE", 503


class CannotRun(Exception):
    """Fails an attempt. The message becomes its summary, so it names the cause and the way out."""


class SendLater(Exception):
    """A call in the outbox did not get through, and may yet. The message is fit for `triggerctl status`."""

    after: float | None = None  # seconds, if the service said how long to wait


class StartupError(Exception):
    """Why the daemon cannot start."""


class DatabaseLost(Exception):
    """The database's file is no longer the one that the daemon opened."""

    exit_code = 65  # on which the shipped units do not restart it


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence to append to a message, or nothing where no known word is close."""
    from difflib import get_close_matches  # only on the way to an error

    close = get_close_matches(word[:128].lower(), list(known), n=1)
    return f" Did you mean '{close[0]}'?" if close else ""
