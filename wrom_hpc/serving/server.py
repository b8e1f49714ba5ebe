"""The HTTP side: a thread for each connection, and limits that no client can hold it beyond."""

from __future__ import annotations

import io
import ipaddress
import json
import socket
import socketserver
import sys
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from typing import Any

from wrom_hpc.errors import InputError, describe
from wrom_hpc.online.model import ReducedModel
from wrom_hpc.serving.protocol import INFO, Protocol, Refusal

MOST_BYTES, MOST_CONNECTIONS, SECONDS = 2**20, 256, 10.0
_DRAIN_SECONDS = 1.0


class _Reader(io.RawIOBase):
    """A socket's bytes until a `deadline`, however slowly they trickle in."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection, self.deadline = connection, 0.0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if (left := self.deadline - time.monotonic()) <= 0:
            raise TimeoutError
        self._connection.settimeout(left)
        return self._connection.recv_into(buffer)


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm, wbufsize = "HTTP/1.1", True, 2**16
    server: Server
    command = ""  # until a request line is parsed

    def setup(self) -> None:
        super().setup()
        self.rfile.close()
        self._reader = _Reader(self.connection)
        self.rfile = io.BufferedReader(self._reader)

    def handle_one_request(self) -> None:
        self._reader.deadline = time.monotonic() + SECONDS
        super().handle_one_request()

    def handle_expect_100(self) -> bool:
        goes_on = super().handle_expect_100()
        self.wfile.flush()
        return goes_on

    def log_message(self, *_: Any) -> None:
        pass

    def _send(self, status: int, answer: dict[str, Any]) -> None:
        said = answer.pop("warnings", None) if self.server.is_strict else None
        body = json.dumps(answer).encode()
        self.connection.settimeout(SECONDS)
        self.send_response_only(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        if said:
            self.send_header("Wrom-Warnings", json.dumps(said))
        if self.close_connection:
            self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body)
        self.wfile.flush()

    def send_error(self, code: int, message: str | None = None, *_: Any, **__: Any) -> None:
        """For a request that was not read to its end, so that its connection must close."""
        self.close_connection, self.request_version = True, self.protocol_version
        self._send(code, Refusal((message or "the request is malformed")[:200]).answer)
        # Closing on unread data would reset the connection, and lose the answer.
        self._reader.deadline = time.monotonic() + _DRAIN_SECONDS
        with suppress(OSError):
            self.connection.shutdown(socket.SHUT_WR)
            while self.rfile.read(2**16):
                pass

    def _body(self) -> bytes | None:
        length = self.headers.get("Content-Length", "0" if self.command == "GET" else "").strip()
        if "Transfer-Encoding" in self.headers or not (length.isascii() and length.isdigit()):
            self.send_error(411, "the request needs a Content-Length")
        elif len(length) > 18 or int(length) > MOST_BYTES:
            self.send_error(413, f"a request may have {MOST_BYTES:,} bytes at most")
        else:
            try:
                return self.rfile.read(int(length))
            except TimeoutError:
                self.send_error(408, f"a request must arrive within {SECONDS:g} s")
        return None

    def do_GET(self) -> None:
        if self._body() is None:
            return
        if self.path.strip("/") == "Info":
            self._send(200, INFO)
        else:
            self._send(404, Refusal("only /Info takes GET; the other requests are POST").answer)

    def do_POST(self) -> None:
        if (body := self._body()) is None:
            return
        try:
            status, answer = 200, self.server.protocol.answer(self.path, body)
        except Refusal as refusal:
            status, answer = refusal.status, refusal.answer
        except Exception as error:
            status, answer = 500, Refusal(describe(error), "InvalidOutput").answer
        if "warnings" in answer and not self.server.has_warned:
            self.server.has_warned = True
            message = f"{answer['warnings'][0]}; further ones are only in the answers"
            print(f"wrom: warning: {message}", file=sys.stderr, flush=True)
        self._send(status, answer)


class Server(socketserver.ThreadingTCPServer):
    """Listens from its construction on. Further connections wait their turn.

    UM-Bridge's schema allows no key beside `output`, so a strict server puts warnings in a header.
    """

    daemon_threads = allow_reuse_address = True
    request_queue_size = 1024

    def __init__(self, model: ReducedModel, host: str, port: int, is_strict: bool = False) -> None:
        self.protocol, self.is_strict, self.has_warned = Protocol(model), is_strict, False
        self._places = threading.Semaphore(MOST_CONNECTIONS)
        try:
            family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            self.address_family = family
            super().__init__(address, _Handler)  # type: ignore[arg-type]
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or "that is no host name"
            raise InputError(
                f"cannot listen on {host!r}, port {port}: {cause}; see --host and --port"
            ) from None

    @property
    def is_local(self) -> bool:
        return ipaddress.ip_address(self.socket.getsockname()[0]).is_loopback

    @property
    def url(self) -> str:
        host, port, *_ = self.socket.getsockname()
        return f"http://{f'[{host}]' if ':' in host else host}:{port}"

    def process_request(self, request: Any, client_address: Any) -> None:
        self._places.acquire()
        super().process_request(request, client_address)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._places.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that has left is no news."""
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)
