"""Runs the binary for an entry point, such as the one that `uvx requeue-functions` looks for."""

import os
import signal
import subprocess
import sys
from importlib.metadata import files
from pathlib import Path


def main() -> None:
    name = "requeue.exe" if sys.platform == "win32" else "requeue"
    inside = Path(__file__).with_name("bin") / name
    if inside.parent.is_dir():
        _run(str(inside))
    # In the wheel for Linux x86-64, the binary is itself the command `requeue`.
    for file in files("requeue-functions") or []:
        if file.name == name:
            _run(str(file.locate()))
    sys.exit("error: the requeue binary is missing; install requeue-functions again")


def _run(binary: str) -> None:
    command = [binary, *sys.argv[1:]]
    if sys.platform == "win32":
        # Windows cannot replace a process. The binary gets Ctrl-C too, and decides when to end.
        signal.signal(signal.SIGINT, lambda *_: None)
        sys.exit(subprocess.call(command))
    os.execv(binary, command)
