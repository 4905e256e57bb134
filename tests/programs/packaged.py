"""The step of the package in scripts/packages.sh. orjson is compiled code."""

import os
from urllib.error import HTTPError
from urllib.request import urlopen

import orjson

from requeue import App, Retry

app = App()


@app.step("ProcessQueue")
def post(job):
    assert "/requeue-runtime/" in orjson.__file__ and "/requeue-runtime/" in os.__file__
    try:
        urlopen(os.environ["API_URL"], orjson.dumps(job.text())).close()
    except HTTPError as error:
        raise Retry(f"http_{error.code}") from error


app.run()
