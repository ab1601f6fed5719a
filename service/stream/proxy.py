"""Gathers many stations' streams onto one endpoint, with ZeroMQ's own XSUB/XPUB proxy."""

import contextlib
import logging
import threading
from collections.abc import Sequence
from pathlib import Path

import zmq

from pdpdoa.common.addresses import check_endpoint
from pdpdoa.common.errors import InputError

from .curve import CurveServer, connect_all
from .endpoints import bind, warn_if_exposed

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
    stop: threading.Event,
) -> None:
    """Runs until `stop`. The one secret key serves toward the stations and toward the subscribers."""
    if bool(secret_key) != bool(server_keys or allowed):
        raise InputError("--secret-key goes with --server-key (toward the stations) or --allow (toward subscribers)")
    with zmq.Context() as context, contextlib.ExitStack() as stack:
        context.linger = 0
        inward, outward = (stack.enter_context(context.socket(kind)) for kind in (zmq.XSUB, zmq.XPUB))
        outward.sndhwm, outward.maxmsgsize = QUEUE_MESSAGES, 4096
        if secret_key and allowed:
            stack.callback(CurveServer(outward, secret_key, allowed).close)
        bound = bind(outward, check_endpoint(endpoint))
        connect_all(inward, stations, secret_key if server_keys else None, server_keys)
        log.info("forwarding %d stations to %s", len(stations), bound)
        if not allowed:
            warn_if_exposed(endpoint)
        # A busy proxy never returns to Python, so signals are handled on this thread and it runs on another.
        ours, its = (stack.enter_context(context.socket(zmq.PAIR)) for _ in range(2))
        ours.bind("inproc://control")
        its.connect("inproc://control")
        forwarding = threading.Thread(target=zmq.proxy_steerable, args=(inward, outward, None, its), name="proxy")
        forwarding.start()
        while forwarding.is_alive() and not stop.is_set():
            forwarding.join(0.1)
        if not forwarding.is_alive():
            raise OSError("the proxy has failed")
        ours.send(b"TERMINATE")
        forwarding.join()
