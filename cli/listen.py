"""`pdpdoa listen`."""

import itertools
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from pdpdoa.common.errors import InputError

from .common import say_later
from .rows import RowFormat, RowWriter

TOPICS = ("bearing/", "snapshots/", "status/", "position/")
#: Longer than a daemon's first start.
PATIENCE_S = 60
SecretKey = Annotated[Path | None, typer.Option("--secret-key", help="For CURVE: our own .key_secret file.")]
ServerKeys = Annotated[
    list[Path] | None,
    typer.Option("--server-key", help="For CURVE: the .key file of all endpoints, or of each."),
]


def listen(
    endpoints: Annotated[
        list[str] | None, typer.Argument(help="HOST:PORT or any ZeroMQ endpoint. Default: 127.0.0.1:5556.")
    ] = None,
    topic: Annotated[
        list[str] | None, typer.Option(help="Print these topics as JSON Lines. Default in a pipe: bearing/.")
    ] = None,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after this many messages.")] = None,
    secret_key: SecretKey = None,
    server_key: ServerKeys = None,
) -> None:
    """Show the stream: a live table on a terminal, JSON Lines in a pipe."""
    from pdpdoa.common.addresses import DEFAULT_ENDPOINT
    from pdpdoa.processing.messages import keys_of
    from pdpdoa.service.stream.endpoints import as_endpoint
    from pdpdoa.service.stream.subscription import Subscription, silence_hint

    endpoints = list(map(as_endpoint, endpoints or [DEFAULT_ENDPOINT]))
    live = sys.stdout.isatty() and not topic
    topics = topic or ["bearing/"] + ["status/"] * live
    for prefix in topics:
        if not any(kind.startswith(prefix) or prefix.startswith(kind) for kind in TOPICS):
            raise InputError(f"--topic: no topic starts with {prefix!r}; they start with {', '.join(TOPICS)}")
    subscription = Subscription(endpoints, topics, secret_key_file=secret_key, server_key_file=server_key)
    say_later(PATIENCE_S, lambda: None if subscription.has_heard else silence_hint(endpoints))
    messages = itertools.islice(subscription.messages(), count)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the terminal is put back.
    try:
        if live:
            from .live_table import show

            show(messages, endpoints, subscription.note_unreadable)
            return
        writer = RowWriter(RowFormat.jsonl)
        for message in messages:
            writer.write(keys_of(message))
            sys.stdout.flush()
    except KeyboardInterrupt:
        return  # The usual way to stop listening.
    finally:
        if subscription.unreadable:
            print(f"messages that could not be read, and were skipped: {subscription.unreadable}", file=sys.stderr)
