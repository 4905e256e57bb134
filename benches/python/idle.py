"""A step that does nothing. The benchmark reads the file that it writes, to call it directly."""

import os
import sys

from requeue import App, Job

app = App()


def step(job: Job) -> None:
    job.json()


async def async_step(job: Job) -> None:
    job.json()


app.step("ProcessQueue")(async_step if "async" in sys.argv else step)
with open("address", "w") as file:
    file.write(f"{os.environ['PORT']} {os.environ['REQUEUE_SECRET']}")
app.run()
