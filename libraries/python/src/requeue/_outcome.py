"""The ways in which a step ends, other than with a result."""

from __future__ import annotations

import json
from datetime import timedelta

MAX_CHECKPOINT = 8 * 1024


class Failure(Exception):
    """A failed attempt. Operators group and replay messages by `kind`, so put no data in it."""

    # These are for a subclass that does not call `__init__`, such as a dataclass.
    kind = "error"
    message = ""

    def __init__(self, kind: str, message: object = "") -> None:
        super().__init__(kind, message)
        self.kind = kind
        self.message = str(message)

    def __str__(self) -> str:
        return f"{self.kind}: {self.message}" if self.message else str(self.kind)


class Permanent(Failure):
    """Parks the message at once."""


class Retry(Failure):
    """Uses an attempt, and counts toward the breaker. The next waits at least `after` seconds."""

    after = timedelta()

    def __init__(self, kind: str, message: object = "", *, after: float | timedelta = 0) -> None:
        super().__init__(kind, message)
        self.after = _duration(after)


class Throttled(Retry):
    """The API refused the call because of a rate limit or a quota.

    With `adaptiveRate`, it uses no attempt and slows the function down. Otherwise, it is a `Retry`.
    """


class Snooze(Exception):
    """Return or raise it to run again after `delay` seconds. It uses no attempt.

    A `checkpoint` of up to 8 KiB of JSON becomes `Job.checkpoint`. Without one, the last is kept.
    """

    def __init__(self, delay: float | timedelta, checkpoint: object = None) -> None:
        super().__init__(delay, checkpoint)
        self.delay = _duration(delay)
        self.checkpoint = checkpoint
        size = len(to_json(checkpoint, "invalid_checkpoint"))
        if size > MAX_CHECKPOINT:
            raise Permanent(
                "checkpoint_too_large",
                f"the checkpoint is {size} bytes of JSON, and the limit is {MAX_CHECKPOINT}; "
                "store the data elsewhere and save its key",
            )


def to_bytes(value: object, kind: str) -> bytes:
    """Encodes text as UTF-8, and anything but bytes as JSON, or raises `Permanent(kind)`."""
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    if not isinstance(value, str):
        return to_json(value, kind)
    try:
        return value.encode()
    except UnicodeError as error:
        raise Permanent(kind, error) from error


def to_json(value: object, kind: str) -> bytes:
    try:
        text = json.dumps(value, allow_nan=False, ensure_ascii=False, separators=(",", ":"))
        return text.encode()
    except (TypeError, ValueError, RecursionError) as error:
        raise Permanent(kind, error) from error


def _duration(delay: float | timedelta) -> timedelta:
    return max(delay if isinstance(delay, timedelta) else timedelta(seconds=delay), timedelta())
