"""The input of a step."""

from __future__ import annotations

import json
import time
from collections.abc import Mapping, Sequence
from datetime import datetime, timezone
from typing import Any, NoReturn

from ._outcome import Permanent, to_bytes


class PastFailure:
    """An earlier failure of a message."""

    def __init__(
        self, kind: str, message: str = "", *, attempt: int = 1, at: datetime | None = None
    ) -> None:
        self.kind = kind
        self.message = message
        self.attempt = attempt
        self.at = at or datetime.now(timezone.utc)

    def __repr__(self) -> str:
        return f"PastFailure({self.kind!r}, attempt={self.attempt})"


class Properties:
    """The properties of a message from Service Bus. They are empty for any other message."""

    def __init__(
        self,
        *,
        message_id: str | None = None,
        correlation_id: str | None = None,
        subject: str | None = None,
        content_type: str | None = None,
        session_id: str | None = None,
        application_properties: Mapping[str, str | int | float | bool | None] | None = None,
    ) -> None:
        self.message_id = message_id
        self.correlation_id = correlation_id
        self.subject = subject
        self.content_type = content_type
        self.session_id = session_id
        self.application_properties = application_properties or {}


class Job:
    """One attempt at one message.

    A unit test makes one up, as in `Job({"cents": 100}, attempt=2)`. A payload that is not bytes or
    text is encoded as JSON.
    """

    def __init__(
        self,
        payload: object = b"",
        *,
        id: str = "test",
        function: str = "ProcessQueue",
        attempt: int = 1,
        is_last_attempt: bool = False,
        failures: Sequence[PastFailure] = (),
        properties: Properties | None = None,
        checkpoint: Any = None,
        traceparent: str | None = None,
        timeout: float = 30,
    ) -> None:
        self.payload = to_bytes(payload, "invalid_json")
        """The bytes, exactly as their producer sent them."""
        self.id = id
        """It is the same on every attempt and replay, so use it as the idempotency key."""
        self.function = function
        """The name of the queue function."""
        self.attempt = attempt
        """The number of this attempt, from 1 to `maxAttempts`."""
        self.is_last_attempt = is_last_attempt
        """Whether this is attempt `maxAttempts`. `giveUpAfter` can park a message sooner."""
        self.failures = failures
        """The earlier failures, oldest first. A long history keeps its first and latest."""
        self.properties = properties or Properties()
        self.checkpoint = checkpoint
        """The value that the step last saved with `Snooze`, or `None`."""
        self.traceparent = traceparent
        """The W3C `traceparent` of this attempt's span, or `None` if telemetry is off."""
        self._deadline = time.monotonic() + timeout

    def text(self) -> str:
        """Returns the payload as UTF-8 text, or raises `Permanent("invalid_text")`."""
        try:
            return self.payload.decode()
        except UnicodeError as error:
            raise Permanent("invalid_text", error) from error

    def json(self) -> Any:
        """Parses the payload, or raises `Permanent("invalid_json")`. It skips a byte-order mark."""
        try:
            return json.loads(self.payload.decode("utf-8-sig"), parse_constant=_reject_constant)
        except (ValueError, RecursionError) as error:
            raise Permanent("invalid_json", error) from error

    def time_left(self) -> float:
        """Returns the seconds until this attempt times out. Pass it as the timeout of a call."""
        return max(0.0, self._deadline - time.monotonic())

    @property
    def timed_out(self) -> bool:
        """Whether requeue has stopped waiting. Nothing can stop a thread, so check it in loops."""
        return self.time_left() == 0

    def __repr__(self) -> str:
        # It leaves out the payload, so that a job is safe to log.
        return f"<Job function={self.function!r} id={self.id!r} attempt={self.attempt}>"


def _reject_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not JSON")
