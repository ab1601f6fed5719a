"""Gathers many stations' streams onto one endpoint, with ZeroMQ's own XSUB/XPUB proxy."""

import contextlib
import logging
from collections.abc import Sequence
from pathlib import Path

import zmq

from ..estimation.errors import InputError
from .curve import Guard, connect_all
from .endpoints import bind, check_endpoint, is_local

log = logging.getLogger(__name__)

#: Messages queued for each subscriber: 100 MB of the default snapshot blocks, or a second of bearings
#: from 100 stations.
QUEUE_MESSAGES = 2000


def run_proxy(
    stations: Sequence[str],
    endpoint: str,
    secret_key: Path | None,
    server_keys: Sequence[Path],
    allowed: Sequence[Path],
) -> None:
    """Runs until interrupted. The one secret key serves toward the stations and toward the subscribers."""
    if bool(secret_key) != bool(server_keys or allowed):
        raise InputError("--secret-key goes with --server-key (toward the stations) or --allow (toward subscribers)")
    with zmq.Context() as context, contextlib.ExitStack() as stack:
        context.linger = 0
        inward, outward = (stack.enter_context(context.socket(kind)) for kind in (zmq.XSUB, zmq.XPUB))
        outward.sndhwm, outward.maxmsgsize = QUEUE_MESSAGES, 4096
        if secret_key and allowed:
            stack.callback(Guard(outward, secret_key, allowed).close)
        bound = bind(outward, check_endpoint(endpoint))
        connect_all(inward, stations, secret_key if server_keys else None, server_keys)
        log.info("forwarding %d stations to %s", len(stations), bound)
        if not allowed and not is_local(endpoint):
            log.warning("%s is not loopback and has no encryption; pass --secret-key and --allow", endpoint)
        zmq.proxy(inward, outward)
