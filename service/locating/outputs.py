"""Opens and closes the destinations of fixes besides standard output: ZeroMQ, the web map and Cursor-on-Target."""

import contextlib
import logging
import socket
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pdpdoa.common.addresses import check_endpoint, split_address
from pdpdoa.common.errors import InputError, prefix_errors
from pdpdoa.location.fixes.fix import Fix

from ..stream.endpoints import is_loopback, warn_if_exposed
from ..stream.publisher import Sender
from ..web.map_feed import MapFeed, Tiles
from .cot_sender import CotSender

log = logging.getLogger(__name__)

#: An open output, which is called with each fix.
FixSink = Callable[[Fix], None]


@dataclass(frozen=True, kw_only=True)
class Outputs:
    """The command's options for its outputs. An output whose address is None stays closed."""

    #: The ZeroMQ endpoint on which to publish positions.
    bind: str | None = None
    secret_key: Path | None = None
    allowed_keys: list[Path] = field(default_factory=list)
    #: The web map's HOST:PORT.
    http: str | None = None
    tiles: Tiles | None = None
    #: The URL to which Cursor-on-Target is sent.
    cot: str | None = None

    @contextlib.contextmanager
    def opened(
        self, valid_s: float, extras: Callable[[], dict[str, Any]], withdraw: bool = True
    ) -> Iterator[list[FixSink]]:
        """`valid_s` is how long a fix holds, and `extras` is as for `MapFeed`. `withdraw` clears TAK at the end."""
        outputs: list[FixSink] = []
        with contextlib.ExitStack() as stack:
            if self.cot:
                outputs.append(stack.enter_context(_cot(self.cot, valid_s, withdraw)))
            if self.bind:
                outputs.append(stack.enter_context(self._publisher(self.bind)))
            if self.http:
                outputs.append(stack.enter_context(self._map(self.http, extras)))
            yield outputs

    @contextlib.contextmanager
    def _publisher(self, endpoint: str) -> Iterator[FixSink]:
        with prefix_errors("--bind"):
            check_endpoint(endpoint)
        secret_key = self.secret_key if self.allowed_keys else None
        with contextlib.closing(Sender(socket.gethostname(), endpoint, secret_key, self.allowed_keys)) as sender:
            log.info("publishing positions on %s", sender.endpoint)
            if not secret_key:
                warn_if_exposed(endpoint)
            yield lambda fix: sender.send(f"position/{fix.position.band}/", fix.position)

    @contextlib.contextmanager
    def _map(self, listen: str, extras: Callable[[], dict[str, Any]]) -> Iterator[FixSink]:
        try:
            host, _ = split_address(listen)
        except ValueError as error:
            raise InputError(f"--http: {error}") from None
        feed = MapFeed(self.tiles, extras)
        with contextlib.closing(feed.serve(listen)) as server:
            log.info("the map is at %s", server.url)
            if not is_loopback(host):
                log.warning(
                    "%s is not loopback and has no authentication, so anyone who reaches it sees the map", listen
                )
            yield feed.note


@contextlib.contextmanager
def _cot(url: str, valid_s: float, withdraw: bool) -> Iterator[FixSink]:
    """Raises `OSError` on closing if any event was not sent."""
    with contextlib.closing(CotSender(url, valid_s)) as sender:
        try:
            yield sender.send
        finally:
            if withdraw:
                sender.withdraw_all()
    if sender.lost:
        raise OSError(f"{sender.lost} Cursor-on-Target events were not sent: {sender.fault or 'it was too slow'}")
