"""Network addresses as users write them."""

import re

from .errors import InputError

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5556"


def split_address(text: str, default_port: int | None = None) -> tuple[str, int]:
    """Host and port from `host:port` or `[v6 address]:port`."""
    host, colon, port = text.rpartition(":")
    if default_port and (not colon or text.endswith("]")):
        host, colon, port = text, ":", str(default_port)
    host = host.removeprefix("[").removesuffix("]")
    if not (colon and port.isdecimal() and len(port) <= 5 and int(port) <= 65535) or not re.fullmatch(
        r"[\w.:%-]{1,253}", host, re.ASCII
    ):
        raise ValueError('must be host:port, such as "127.0.0.1:5000"')
    return host, int(port)


def check_endpoint(endpoint: str) -> str:
    match = re.fullmatch(r"tcp://[\w.*:%\[\]-]+:(\*|[0-9]{1,5})|ipc://[^\0]+", endpoint, re.ASCII)
    if not match or int((match[1] or "0").replace("*", "0")) > 65535:
        raise InputError(f'an endpoint should look like "{DEFAULT_ENDPOINT}" or "ipc://path", not {endpoint!r:.100}')
    return endpoint
