"""`pdpdoa listen`: subscribes to daemons over ZeroMQ, and shows their messages as a live table or as JSON Lines."""

import itertools
import signal
import sys
from typing import Annotated

import typer

from pdpdoa.common.errors import InputError

from .common import SecretKey, ServerKeys, hint_after
from .rows import RowFormat, RowWriter

#: Every published topic starts with one of these.
TOPICS = ("bearing/", "snapshots/", "status/", "position/")
#: A hint is printed if no message comes for this long, which outlasts a daemon's first start.
SILENCE_HINT_S = 60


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
    shows_table = sys.stdout.isatty() and not topic
    default_topics = ["bearing/", "status/"] if shows_table else ["bearing/"]
    topics = topic or default_topics
    for prefix in topics:
        if not any(kind.startswith(prefix) or prefix.startswith(kind) for kind in TOPICS):
            raise InputError(f"--topic: no topic starts with {prefix!r}; they start with {', '.join(TOPICS)}")
    subscription = Subscription(endpoints, topics, secret_key_file=secret_key, server_key_file=server_key)
    hint_after(SILENCE_HINT_S, lambda: None if subscription.has_received else silence_hint(endpoints))
    messages = itertools.islice(subscription.messages(), count)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # SIGTERM then restores the terminal, as Ctrl-C does.
    try:
        if shows_table:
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
