"""The read-only HTTP server of the daemon and of the map: static files, routes and server-sent events.

Each connection has a thread, and semaphores bound the numbers of connections and of event streams.
"""

import contextlib
import logging
import socket
import socketserver
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from http.server import BaseHTTPRequestHandler
from importlib import resources
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from pdpdoa.common.addresses import split_address

log = logging.getLogger(__name__)

#: The limit on open event streams, each of which holds a thread.
MAX_VIEWERS = 64
#: Viewers can never take the connections that probes and Prometheus need.
MAX_CONNECTIONS = MAX_VIEWERS + 64
#: A client that neither sends nor reads for this long is dropped.
TIMEOUT_S = 5.0
#: How often the listening thread checks whether to stop.
STOP_POLL_S = 0.1
#: By file extension. Files of any other type are not served.
MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


class Reply(NamedTuple):
    body: bytes
    media_type: str = "text/plain"
    code: int = 200


class Events(NamedTuple):
    """Server-sent events, which go on for as long as the viewer stays."""

    stream: Iterator[bytes]


#: The handler of a path. It takes the query's parameters.
Route = Callable[[Mapping[str, str]], Reply | Events]


def probe(problem: Callable[[], str | None]) -> Route:
    """A health check's route: 503 with the text of the problem if there is one, and otherwise 200."""

    def route(_: Mapping[str, str]) -> Reply:
        if text := problem():
            return Reply(f"{text}\n".encode(), code=503)
        return Reply(b"ok\n")

    return route


def _static_files(folders: Sequence[str]) -> dict[str, Reply]:
    """The files in these folders of the package, by URL path. Those of later folders hide those of earlier ones."""
    files = {}
    for folder in folders:
        for file in (resources.files(__package__) / folder).iterdir():
            extension = file.name.rpartition(".")[2]
            if extension in MEDIA_TYPES:
                files[f"/{file.name}"] = Reply(file.read_bytes(), MEDIA_TYPES[extension])
    return files


class HttpServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(
        self, listen: str, routes: Mapping[str, Route], folders: Sequence[str], image_sources: Sequence[str] = ()
    ) -> None:
        """Starts serving at once. Pages may load nothing from other origins but images from `image_sources`."""
        self.routes = routes
        self.files = _static_files(folders)
        self.content_security_policy = "default-src 'self'"
        if image_sources:
            self.content_security_policy += f"; img-src 'self' {' '.join(image_sources)}"
        self.viewer_slots = threading.BoundedSemaphore(MAX_VIEWERS)
        self._connection_slots = threading.BoundedSemaphore(MAX_CONNECTIONS)
        host, port = split_address(listen)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except (OSError, UnicodeError) as error:
            raise OSError(f"cannot listen on {listen}: {getattr(error, 'strerror', error)}") from None
        self.url = f"http://{listen.rpartition(':')[0]}:{self.server_address[1]}/"
        threading.Thread(target=self.serve_forever, args=(STOP_POLL_S,), name="http", daemon=True).start()

    def process_request(self, request: Any, client_address: Any) -> None:
        if self._connection_slots.acquire(blocking=False):
            super().process_request(request, client_address)
            return
        with contextlib.suppress(OSError):
            request.send(b"HTTP/1.0 503 Service Unavailable\r\n\r\ntoo many connections\n", socket.MSG_DONTWAIT)
        self.shutdown_request(request)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._connection_slots.release()

    def close(self) -> None:
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    server: HttpServer
    server_version = "pdpdoa"
    sys_version = ""
    timeout = TIMEOUT_S

    def handle(self) -> None:
        with contextlib.suppress(OSError):  # Clients come and go.
            super().handle()

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if route := self.server.routes.get(path):
            answer = route(dict(parse_qsl(query)))
        else:
            answer = self.server.files.get("/index.html" if path == "/" else path, Reply(b"not found\n", code=404))
        if isinstance(answer, Events):
            self._stream(answer)
        else:
            self._reply(*answer)

    do_HEAD = do_GET

    def _stream(self, events: Events) -> None:
        if not self.server.viewer_slots.acquire(blocking=False):
            self._reply(*Reply(f"the limit of {MAX_VIEWERS} viewers is reached\n".encode(), code=503))
            return
        try:
            self._reply(None, "text/event-stream", 200)
            if self.command == "GET":
                for event in events.stream:
                    self.wfile.write(event)
        finally:
            self.server.viewer_slots.release()

    def _reply(self, body: bytes | None, media_type: str, code: int) -> None:
        """With no `body`, it sends only the headers of a stream."""
        self.send_response(code)
        self.send_header("Content-Type", media_type if body is None else f"{media_type}; charset=utf-8")
        if body is not None:
            self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Content-Security-Policy", self.server.content_security_policy)
        self.end_headers()
        if body and self.command == "GET":
            self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        log.debug(format, *args)
