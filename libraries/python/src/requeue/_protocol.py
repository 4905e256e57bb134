"""Reads a job from requeue's request, and writes an outcome as the response."""

from __future__ import annotations

import json
from base64 import b64decode, b64encode
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any
from urllib.parse import quote, unquote

from ._http import Request, Response
from ._job import Job, PastFailure, Properties
from ._outcome import Failure, Permanent, Retry, Snooze, Throttled, to_bytes, to_json


def read_job(request: Request) -> Job:
    headers = request.headers
    properties = _decode(headers.get("requeue-properties")) or {}
    return Job(
        request.body,
        id=unquote(headers.get("idempotency-key", "")),
        function=unquote(request.path[1:]),
        attempt=int(headers.get("requeue-attempt", 1)),
        is_last_attempt=headers.get("requeue-last-attempt") == "true",
        failures=[_past_failure(it) for it in _decode(headers.get("requeue-failures")) or ()],
        properties=Properties(
            message_id=properties.get("messageId"),
            correlation_id=properties.get("correlationId"),
            subject=properties.get("subject"),
            content_type=properties.get("contentType"),
            session_id=properties.get("sessionId"),
            application_properties=properties.get("applicationProperties"),
        ),
        checkpoint=_decode(headers.get("requeue-checkpoint")),
        traceparent=headers.get("traceparent"),
        timeout=int(headers.get("requeue-time-left-ms", 30_000)) / 1000,
    )


def for_functions(names: Iterable[str]) -> Response:
    return Response(200, {"requeue-functions": ",".join(quote(name) for name in names)})


def for_result(result: object) -> Response:
    if result is None:
        return Response(204, {})
    if not isinstance(result, Snooze):
        return Response(200, {}, to_bytes(result, "invalid_output"))
    headers = {"requeue-outcome": "snooze", **_retry_after(result.delay)}
    if result.checkpoint is not None:
        checkpoint = to_json(result.checkpoint, "invalid_checkpoint")
        headers["requeue-checkpoint"] = b64encode(checkpoint).decode()
    return Response(503, headers)


def for_failure(failure: Failure) -> Response:
    headers = {"requeue-kind": quote(str(failure.kind), errors="replace")}
    body = str(failure.message).encode(errors="replace")
    if isinstance(failure, Permanent):
        return Response(422, {"requeue-outcome": "park", **headers}, body)
    if isinstance(failure, Retry):
        headers |= _retry_after(failure.after)
    if isinstance(failure, Throttled):
        return Response(429, {"requeue-outcome": "throttled", **headers}, body)
    return Response(503, {"requeue-outcome": "retry", **headers}, body)


def _retry_after(delay: timedelta) -> dict[str, str]:
    return {"retry-after-ms": str(delay // timedelta(milliseconds=1))}


def _decode(header: str | None) -> Any:
    return None if header is None else json.loads(b64decode(header))


def _past_failure(fields: dict[str, Any]) -> PastFailure:
    # Python 3.10 parses neither `Z` nor a fraction with one or two digits.
    seconds, _, fraction = fields["at"].removesuffix("Z").partition(".")
    at = datetime.fromisoformat(f"{seconds}.{fraction:0<6.6}+00:00")
    return PastFailure(fields["kind"], fields["message"], attempt=fields["attempt"], at=at)
