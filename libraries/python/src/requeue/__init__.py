"""Turns plain functions into the program that requeue's `process` step starts.

A step gets a `Job`. It returns a result, nothing or a `Snooze`, or it raises an exception.
`Permanent` parks the message, and any other exception is retried.
"""

from ._app import App
from ._job import Job, PastFailure, Properties
from ._outcome import Failure, Permanent, Retry, Snooze, Throttled

__all__ = [
    "App",
    "Failure",
    "Job",
    "PastFailure",
    "Permanent",
    "Properties",
    "Retry",
    "Snooze",
    "Throttled",
]
