"""The one event loop of all async steps, so that they can share clients and locks.

Importing this module starts the loop. Only an async step does that, since asyncio is slow to load.
"""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Awaitable

_loop = asyncio.new_event_loop()
threading.Thread(target=_loop.run_forever, name="requeue", daemon=True).start()


def run(step: Awaitable[object], timeout: float) -> object:
    """Returns the step's result or its exception. It is cancelled after `timeout` seconds."""

    async def guarded() -> object:
        try:
            return await step
        # `SystemExit` would otherwise stop the loop, and every other step with it.
        except BaseException as error:
            return error

    async def limited() -> object:
        task = asyncio.ensure_future(guarded())
        timer = _loop.call_later(timeout, task.cancel)
        await asyncio.wait([task])
        timer.cancel()
        return asyncio.CancelledError() if task.cancelled() else task.result()

    return asyncio.run_coroutine_threadsafe(limited(), _loop).result()


def wait_for_a_turn() -> None:
    """Returns once the loop has run, which it cannot while a step blocks it."""
    asyncio.run_coroutine_threadsafe(asyncio.sleep(0), _loop).result()
