"""The one event loop of all async steps, so that they can share clients and locks.

Importing this module starts the loop. Only an async step does that, since asyncio is slow to load.
"""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Awaitable
from contextlib import suppress

_loop = asyncio.new_event_loop()


def _run_forever() -> None:
    while True:
        # A task that raises one of these keeps it as its result, but also stops the loop.
        with suppress(SystemExit, KeyboardInterrupt):
            _loop.run_forever()


threading.Thread(target=_run_forever, name="requeue", daemon=True).start()


def run(step: Awaitable[object], timeout: float) -> object:
    """Returns the step's result or its exception. It is cancelled after `timeout` seconds."""

    async def limited() -> object:
        task = asyncio.ensure_future(step)
        timer = _loop.call_later(timeout, task.cancel)
        await asyncio.wait([task])
        timer.cancel()
        return asyncio.CancelledError() if task.cancelled() else task.exception() or task.result()

    return asyncio.run_coroutine_threadsafe(limited(), _loop).result()


def wait_for_a_turn() -> None:
    """Returns once the loop has run, which it cannot while a step blocks it."""
    asyncio.run_coroutine_threadsafe(asyncio.sleep(0), _loop).result()
