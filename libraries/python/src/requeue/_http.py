"""As much of an HTTP/1.1 server as requeue needs, with a thread for each connection.

`http.server` limits a header to 64 KiB, and takes longer to import than Python takes to start.
"""

from __future__ import annotations

import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from hmac import compare_digest
from io import BufferedReader
from typing import NamedTuple, NoReturn

MAX_HEAD = 1 << 20


class Request(NamedTuple):
    method: str
    path: str
    headers: dict[str, str]
    """Its keys are in lower case."""
    body: bytes


class Response(NamedTuple):
    status: int
    headers: dict[str, str]
    body: bytes = b""


class _Refused(Exception):
    def __init__(self, status: int) -> None:
        self.status = status


def serve(port: int, secret: str, respond: Callable[[Request], Response]) -> NoReturn:
    with socket.create_server(("127.0.0.1", port), backlog=socket.SOMAXCONN) as listener:
        # A signal that another thread gets is handled only when this one wakes up.
        listener.settimeout(0.5)
        while True:
            with suppress(ConnectionError, TimeoutError):
                arguments = (listener.accept()[0], secret, respond)
                threading.Thread(target=_converse, args=arguments, daemon=True).start()


def _converse(peer: socket.socket, secret: str, respond: Callable[[Request], Response]) -> None:
    # requeue closes the connection when a step times out.
    with suppress(OSError, EOFError), peer, peer.makefile("rb") as stream:
        peer.settimeout(None)
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            while True:
                _send(peer, respond(_read(stream, secret)))
        except _Refused as refused:
            _send(peer, Response(refused.status, {"connection": "close"}))


def _read(stream: BufferedReader, secret: str) -> Request:
    lines: list[str] = []
    room = MAX_HEAD
    while (line := stream.readline(room)) != b"\r\n":
        room -= len(line)
        if not line.endswith(b"\n"):
            raise EOFError if room else _Refused(431)
        lines.append(line.decode("latin-1"))
    fields = (field.partition(":") for field in lines[1:])
    headers = {name.lower(): value.strip() for name, _, value in fields}
    if not compare_digest(headers.get("requeue-secret", "").encode(), secret.encode()):
        raise _Refused(401)
    start, length = lines[0].split(), headers.get("content-length", "0")
    if len(start) != 3 or not length.isdecimal() or "transfer-encoding" in headers:
        raise _Refused(400)
    body = stream.read(int(length))
    # A step must never run on a part of its payload.
    if len(body) < int(length):
        raise EOFError
    return Request(start[0], start[1], headers, body)


def _send(peer: socket.socket, response: Response) -> None:
    length = {} if response.status == 204 else {"content-length": str(len(response.body))}
    fields = "".join(f"{name}: {value}\r\n" for name, value in (response.headers | length).items())
    peer.sendall(f"HTTP/1.1 {response.status} \r\n{fields}\r\n".encode() + response.body)
