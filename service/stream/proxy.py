"""Gathers many stations' streams onto one endpoint, with ZeroMQ's built-in XSUB/XPUB proxy."""

import contextlib
import logging
import threading
from collections.abc import Sequence
from pathlib import Path

import zmq

from pdpdoa.common.addresses import check_endpoint
from pdpdoa.common.errors import InputError

from .curve import CurveServer, connect_all
from .endpoints import MAX_SUBSCRIPTION_BYTES, bind, warn_if_exposed

log = logging.getLogger(__name__)

#: Messages queued for each subscriber: 100 MB of the default snapshot blocks, or a second of bearings
#: from 100 stations.
QUEUE_MESSAGES = 2000
#: How often the main thread checks whether to stop.
STOP_POLL_S = 0.1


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
        frontend = stack.enter_context(context.socket(zmq.XSUB))
        backend = stack.enter_context(context.socket(zmq.XPUB))
        backend.sndhwm = QUEUE_MESSAGES
        backend.maxmsgsize = MAX_SUBSCRIPTION_BYTES
        if secret_key and allowed:
            stack.callback(CurveServer(backend, secret_key, allowed).close)
        bound = bind(backend, check_endpoint(endpoint))
        connect_all(frontend, stations, secret_key if server_keys else None, server_keys)
        log.info("forwarding %d stations to %s", len(stations), bound)
        if not allowed:
            warn_if_exposed(endpoint)
        _forward(frontend, backend, stop)


def _forward(frontend: "zmq.Socket[bytes]", backend: "zmq.Socket[bytes]", stop: threading.Event) -> None:
    """A busy proxy never returns to Python, so it runs on another thread while this one handles signals."""
    context = frontend.context
    with context.socket(zmq.PAIR) as controller, context.socket(zmq.PAIR) as proxy_control:
        controller.bind("inproc://control")
        proxy_control.connect("inproc://control")
        forwarding = threading.Thread(
            target=zmq.proxy_steerable, args=(frontend, backend, None, proxy_control), name="proxy"
        )
        forwarding.start()
        while forwarding.is_alive() and not stop.is_set():
            forwarding.join(STOP_POLL_S)
        if not forwarding.is_alive():
            raise OSError("the proxy has failed")
        controller.send(b"TERMINATE")
        forwarding.join()
