"""`pdpdoa proxy`, which merges stations' ZeroMQ streams, and `pdpdoa keygen`, which makes keys to encrypt them."""

from pathlib import Path
from typing import Annotated

import typer

from .common import AllowedKeys, Force, SecretKey, ServerKeys, output_file, stop_event


def proxy(
    stations: Annotated[list[str], typer.Argument(help="The daemons' endpoints.")],
    bind: Annotated[str, typer.Option(help="The endpoint for subscribers.")] = "tcp://127.0.0.1:5557",
    secret_key: SecretKey = None,
    server_key: ServerKeys = None,
    allow: AllowedKeys = None,
) -> None:
    """Forward many stations' messages, unchanged, to one endpoint."""
    from pdpdoa.service.logs import log_to_stderr
    from pdpdoa.service.stream.endpoints import as_endpoint
    from pdpdoa.service.stream.proxy import run_proxy

    log_to_stderr(with_time=True)
    stop = stop_event()
    run_proxy(list(map(as_endpoint, stations)), as_endpoint(bind), secret_key, server_key or [], allow or [], stop)


def keygen(
    stem: Annotated[Path, typer.Argument(help="Writes STEM.key and STEM.key_secret.")], force: Force = False
) -> None:
    """Make a CURVE key pair."""
    from pdpdoa.service.stream.curve import make_keys

    public, secret = make_keys(output_file(Path(f"{stem}.key")).with_suffix(""), force)
    print(f"{public}: the public key, to hand out\n{secret}: the secret key, to keep")
