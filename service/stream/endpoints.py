"""ZeroMQ endpoints: binding them, connecting to them, and telling whether others can reach them."""

import ipaddress
import logging
import re

import zmq

from pdpdoa.common.addresses import check_endpoint
from pdpdoa.common.errors import InputError

log = logging.getLogger(__name__)

#: The largest message that a publishing socket accepts. Subscribers send only their topics.
MAX_SUBSCRIPTION_BYTES = 4096
#: TCP keepalive starts to probe a connection that has been idle for this long.
KEEPALIVE_IDLE_S = 10
#: The time between probes.
KEEPALIVE_INTERVAL_S = 5
#: After this many unanswered probes the connection is dropped, and ZeroMQ connects again.
KEEPALIVE_PROBES = 3


def as_endpoint(text: str) -> str:
    """Expands the command line's shorthand HOST:PORT to tcp://HOST:PORT."""
    return f"tcp://{text}" if re.fullmatch(r"[^/]+:[0-9*]+", text) else text


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host in ("localhost", "lo")


def is_local(endpoint: str) -> bool:
    """Whether only this computer can reach the endpoint."""
    return not endpoint.startswith("tcp://") or is_loopback(endpoint[len("tcp://") :].rpartition(":")[0])


def warn_if_exposed(endpoint: str) -> None:
    """For a command that publishes there without encryption."""
    if not is_local(endpoint):
        log.warning("%s is not loopback and has no encryption; pass --secret-key and --allow", endpoint)


def bind(socket: "zmq.Socket[bytes]", endpoint: str) -> str:
    """Returns the endpoint with any wildcard filled in."""
    socket.ipv6 = "[" in endpoint
    try:
        # ZeroMQ resolves names when it connects, but not when it binds.
        socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
    except zmq.ZMQError as error:
        raise OSError(f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}") from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def connect(socket: "zmq.Socket[bytes]", endpoint: str) -> None:
    """Connect with TCP keepalive, which detects a peer that is gone without closing, as after a power cut."""
    socket.ipv6 = "[" in check_endpoint(endpoint)
    socket.setsockopt(zmq.TCP_KEEPALIVE, 1)
    socket.setsockopt(zmq.TCP_KEEPALIVE_IDLE, KEEPALIVE_IDLE_S)
    socket.setsockopt(zmq.TCP_KEEPALIVE_INTVL, KEEPALIVE_INTERVAL_S)
    socket.setsockopt(zmq.TCP_KEEPALIVE_CNT, KEEPALIVE_PROBES)
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        raise InputError(f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}") from None
