"""The command `requeue-functions`, which `uvx requeue-functions` looks for. It runs `requeue`."""

import os
import signal
import subprocess
import sys
from importlib.metadata import files


def main() -> None:
    for file in files("requeue-functions") or []:
        if file.name in ("requeue", "requeue.exe"):
            _run(str(file.locate()))
    sys.exit("error: the requeue binary is missing; install requeue-functions again")


def _run(binary: str) -> None:
    command = [binary, *sys.argv[1:]]
    if sys.platform == "win32":
        # Windows cannot replace a process. The binary gets Ctrl-C too, and decides when to end.
        signal.signal(signal.SIGINT, lambda *_: None)
        sys.exit(subprocess.call(command))
    os.execv(binary, command)
