"""Parses and checks network addresses as users write them: host:port, and ZeroMQ endpoints."""

import re

from .errors import InputError

#: Where the daemon publishes, and its clients listen, unless they are told otherwise.
DEFAULT_ENDPOINT = "tcp://127.0.0.1:5556"
#: A port number has 16 bits.
MAX_PORT = 65535
#: A host name of up to the 253 characters that DNS allows, or an IP address with any zone.
_HOST = re.compile(r"[\w.:%-]{1,253}", re.ASCII)
#: A ZeroMQ endpoint. Its one group is the TCP port, or * for any free one.
_ENDPOINT = re.compile(r"tcp://[\w.*:%\[\]-]+:(\*|[0-9]{1,5})|ipc://[^\0]+", re.ASCII)


def split_address(text: str, default_port: int | None = None) -> tuple[str, int]:
    """Host and port from `host:port` or `[v6 address]:port`."""
    host, colon, port = text.rpartition(":")
    if default_port and (not colon or text.endswith("]")):
        host, colon, port = text, ":", str(default_port)
    host = host.removeprefix("[").removesuffix("]")
    has_port = colon and port.isdecimal() and len(port) <= 5 and int(port) <= MAX_PORT
    if not (has_port and _HOST.fullmatch(host)):
        raise ValueError('must be host:port, such as "127.0.0.1:5000"')
    return host, int(port)


def check_endpoint(endpoint: str) -> str:
    match = _ENDPOINT.fullmatch(endpoint)
    has_port_number = match and match[1] not in (None, "*")
    if not match or (has_port_number and int(match[1]) > MAX_PORT):
        raise InputError(f'an endpoint should look like "{DEFAULT_ENDPOINT}" or "ipc://path", not {endpoint!r:.100}')
    return endpoint
