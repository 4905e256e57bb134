"""Runs the step that a request names."""

from __future__ import annotations

import io
import os
import signal
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn, TypeVar

from . import _protocol
from ._http import Request, Response, serve
from ._job import Job
from ._outcome import Failure, Retry, Snooze

Step = TypeVar("Step", bound=Callable[[Job], object])


class App:
    """The steps of one program."""

    def __init__(self) -> None:
        self._steps: dict[str, tuple[str, Callable[[Job], object]]] = {}
        # It has the running jobs, each with the time from which its step counts as stuck.
        self._running: dict[Job, float] = {}
        self._wait_for_event_loop: Callable[[], None] = lambda: None

    def step(self, function: str) -> Callable[[Step], Step]:
        """Makes the decorated function the step of this queue function, and returns it unchanged.

        Each call of a plain function has its own thread, and async functions share an event loop.
        A result that is not `None`, bytes or text is encoded as JSON.
        """
        if not isinstance(function, str):
            raise TypeError('name the queue function, as in @app.step("ProcessQueue")')

        def register(step: Step) -> Step:
            # The Functions host ignores the case of a function's name.
            if function.lower() in self._steps:
                raise ValueError(f"{function} has two steps; remove one")
            self._steps[function.lower()] = (function, step)
            return step

        return register

    def run(self) -> NoReturn:
        """Serves requeue's requests until it ends the program."""
        port, secret = os.environ.get("PORT", ""), os.environ.get("REQUEUE_SECRET")
        if not (port.isdecimal() and secret):
            sys.exit("requeue starts this program; name it in host.json, and run `requeue work`")
        # Python would hold back what is printed to a pipe, and lose it when the program is killed.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(line_buffering=True)
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            # This lets `atexit` functions run.
            signal.signal(signal.SIGTERM, lambda *_: sys.exit())
        serve(int(port), secret, self._respond)

    def _respond(self, request: Request) -> Response:
        if (request.method, request.path) == ("GET", "/"):
            # requeue replaces a program that does not answer this.
            self._require_none_stuck()
            self._wait_for_event_loop()
            return _protocol.for_functions(name for name, _ in self._steps.values())
        if request.method != "POST":
            return Response(405, {})
        job = _protocol.read_job(request)
        if job.function.lower() not in self._steps:
            return Response(404, {})
        self._running[job] = time.monotonic() + 2 * job.time_left()
        with _trace_context(job):
            try:
                return _protocol.for_result(self._call(job))
            except Snooze as snooze:
                return _protocol.for_result(snooze)
            except Failure as failure:
                return _protocol.for_failure(failure)
            except BaseException as error:
                return _protocol.for_failure(_unexpected(job, error))
            finally:
                del self._running[job]

    def _require_none_stuck(self) -> None:
        """Hangs up if a step is stuck, since it can hold a lock that all later ones wait for."""
        for job, limit in self._running.copy().items():
            if time.monotonic() > limit:
                _log(job, "is stuck after its timeout")
                raise ConnectionAbortedError

    def _call(self, job: Job) -> object:
        _, step = self._steps[job.function.lower()]
        result = step(job)
        if isinstance(result, Awaitable):
            from . import _event_loop

            self._wait_for_event_loop = _event_loop.wait_for_a_turn
            result = _event_loop.run(result, job.time_left())
        # A step that returns a failure instead of raising it has not succeeded.
        if isinstance(result, BaseException):
            raise result
        return result


def _unexpected(job: Job, error: BaseException) -> Retry:
    _log(job, "timed out" if job.timed_out else "failed", error)
    return Retry(type(error).__name__, error)


def _log(job: Job, event: str, error: BaseException | None = None) -> None:
    import logging

    logging.getLogger("requeue").error(
        "the step %s function=%s id=%s attempt=%d",
        *(event, job.function, job.id, job.attempt),
        exc_info=error,
    )


@contextmanager
def _trace_context(job: Job) -> Iterator[None]:
    """Makes the attempt's span the parent of new spans, if the program uses OpenTelemetry."""
    if not (job.traceparent and "opentelemetry.trace" in sys.modules):
        yield
        return
    from opentelemetry import context
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    token = context.attach(
        TraceContextTextMapPropagator().extract({"traceparent": job.traceparent})
    )
    try:
        yield
    finally:
        context.detach(token)
