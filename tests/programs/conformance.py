"""The step of `conformance.rs`, with some commands that only a process can obey."""

import asyncio
import json
import os
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass

from requeue import App, Job, Permanent, Retry, Snooze, Throttled

twelve = threading.Barrier(12)
arrived = []


class CardDeclined(Exception):
    pass


@dataclass
class OutOfStock(Permanent):
    item: int


def plain_step(job):
    command = read(job)
    if command.get("do") == "meet":
        twelve.wait()
    if command.get("do") == "hang":
        while not job.timed_out:
            time.sleep(0.01)
        return print("told of the timeout")
    if command.get("do") == "get stuck":
        threading.Event().wait()
    return obey(job, command)


async def async_step(job):
    command = read(job)
    if command.get("do") == "exit in a task":
        await asyncio.gather(async_step(Job({"do": "exit"})))
    if command.get("do") == "meet":
        arrived.append(asyncio.Event())
        if len(arrived) == 12:
            arrived[0].set()
        await arrived[0].wait()
    if command.get("do") == "hang":
        try:
            await asyncio.Event().wait()
        except asyncio.CancelledError:
            return print("told of the timeout")
    while command.get("do") == "get stuck":
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
    return obey(job, command)


def read(job):
    return job.json() if b'"do"' in job.payload[:23] else {}


def obey(job, command):
    kind, message = command.get("kind", ""), command.get("message", "")
    match command.get("do"):
        case None:
            return job.text() if job.payload.startswith(b"text ") else job.payload
        case "nothing":
            return None
        case "park":
            raise Permanent(kind, message)
        case "retry" if job.attempt == 1:
            raise Retry(kind, message, after=command.get("seconds", 0))
        case "throttle":
            raise Throttled(kind, message, after=command["seconds"])
        case "throw":
            raise CardDeclined(message)
        case "snooze" if job.checkpoint is None:
            return Snooze(command.get("seconds", 0), command["checkpoint"])
        case "return a failure":
            return Permanent(kind, message)
        case "throw a snooze":
            raise Snooze(60)
        case "return a generator":
            return (it for it in "never run")
        case "exit":
            sys.exit(3)
        case "park with own class":
            raise OutOfStock(17)
        case "crash":
            os._exit(3)
        case "block":
            time.sleep(3600)
        case "span":
            with tracer.start_as_current_span("own") as span:
                return f"{span.get_span_context().trace_id:032x}-{span.parent.span_id:016x}"
    return describe(job)


def describe(job):
    it = job.properties
    own = it.application_properties.items()
    return {
        "id": job.id,
        "function": job.function,
        "attempt": job.attempt,
        "isLastAttempt": job.is_last_attempt,
        "failures": [
            [past.attempt, past.kind, past.message, round(past.at.timestamp() * 1000)]
            for past in job.failures
        ],
        "checkpoint": job.checkpoint,
        "traceparent": job.traceparent,
        "minutesLeft": int(job.time_left() / 60),
        "system": [it.message_id, it.correlation_id, it.subject, it.content_type, it.session_id],
        "own": {name: v if isinstance(v, str) else json.dumps(v) for name, v in own},
    }


if "OWN_SPANS" in os.environ:
    from opentelemetry.sdk.trace import TracerProvider

    tracer = TracerProvider().get_tracer("test")

app = App()
app.step("ProcessQueue")(async_step if sys.argv[1:] == ["async"] else plain_step)
app.run()
