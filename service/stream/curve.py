"""CurveZMQ encryption: key files in ZeroMQ's certificate format, and the client's and the server's set-up.

The server authenticates clients by their public keys, through the ZeroMQ Authentication Protocol (ZAP).
"""

import itertools
import logging
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import zmq
import zmq.utils.z85
from zmq.auth.thread import ThreadAuthenticator

from pdpdoa.common.errors import InputError
from pdpdoa.common.files import decode_text, read_bytes, write_atomically

from .endpoints import connect

log = logging.getLogger(__name__)

KeyFile = str | os.PathLike[str]

#: Bounds what is read if the path names some other, large file.
MAX_KEY_FILE_BYTES = 1 << 20


def make_keys(stem: Path, overwrite: bool) -> tuple[Path, Path]:
    """Write STEM.key, to hand out, and STEM.key_secret, which only its owner can read."""
    public_path = Path(f"{stem}.key")
    secret_path = Path(f"{stem}.key_secret")
    for path in (public_path, secret_path):
        if path.exists() and not overwrite:
            raise InputError(f"{path}: exists already; pass --force to replace it")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'metadata\ncurve\n    public-key = "{public}"\n'
    write_atomically(secret_path, f'{text}    secret-key = "{secret}"\n'.encode(), mode=0o600)
    write_atomically(public_path, text.encode())
    return public_path, secret_path


def read_key(path: KeyFile, kind: str = "public") -> bytes:
    """The file's "public" or "secret" key, as its 40 characters of Z85."""
    text = decode_text(read_bytes(Path(path), MAX_KEY_FILE_BYTES), path)
    match = re.search(rf"""^\s*{kind}-key\s*=\s*["']([!-~]{{40}})["']""", text, re.MULTILINE)
    if not match or not set(match[1].encode()) <= set(zmq.utils.z85.Z85CHARS):
        ending = ".key_secret" if kind == "secret" else ".key"
        raise InputError(f"{path}: holds no {kind} key; it should be a {ending} file from `pdpdoa keygen`")
    return match[1].encode()


def connect_all(
    socket: "zmq.Socket[bytes]",
    endpoints: Sequence[str],
    secret_key_file: KeyFile | None,
    server_key_files: Sequence[KeyFile],
) -> None:
    """Connect to every endpoint, encrypted if keys are given."""
    for endpoint, server_key_file in pair_with_keys(endpoints, secret_key_file, server_key_files):
        if secret_key_file and server_key_file:
            socket.curve_serverkey = read_key(server_key_file)
            socket.curve_secretkey = read_key(secret_key_file, "secret")
            socket.curve_publickey = read_key(secret_key_file)
        connect(socket, endpoint)


def pair_with_keys(
    endpoints: Sequence[str], secret_key_file: KeyFile | None, server_key_files: Sequence[KeyFile]
) -> Iterable[tuple[str, KeyFile | None]]:
    """Each endpoint with its server's key, or with None. A single key serves for all endpoints."""
    if bool(secret_key_file) != bool(server_key_files):
        raise InputError("encryption needs both the client's secret key and the server's public key")
    if not endpoints or len(server_key_files) not in (0, 1, len(endpoints)):
        raise InputError("give at least one endpoint, and one server key for all or one for each")
    return zip(endpoints, itertools.cycle(server_key_files or [None]))


class CurveServer:
    """Encrypts a socket that is about to bind, and admits only the listed clients."""

    def __init__(self, socket: "zmq.Socket[bytes]", secret_key_file: KeyFile, allowed: Iterable[KeyFile]) -> None:
        self._allowed = {read_key(path) for path in allowed}
        socket.curve_secretkey = read_key(secret_key_file, "secret")
        socket.curve_server = True
        socket.zap_domain = b"pdpdoa"
        self._authenticator = ThreadAuthenticator(socket.context)
        self._authenticator.configure_curve_callback("pdpdoa", self)
        self._authenticator.start()

    def callback(self, domain: str, key: bytes) -> bool:
        """Whether to admit the client that has this public key. The ZAP thread calls it."""
        if key not in self._allowed:
            log.warning("refused a client whose key is not in the list: %s", key.decode())
        return key in self._allowed

    def close(self) -> None:
        self._authenticator.stop()
