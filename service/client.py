"""A light client for the daemon's stream. It loads neither Numba nor SciPy.

for bearing in subscribe("tcp://127.0.0.1:5556"):
    print(bearing.angle_deg, bearing.sigma_deg)
"""

from collections.abc import AsyncGenerator, Generator, Sequence

from pdpdoa.common.addresses import DEFAULT_ENDPOINT
from pdpdoa.processing.messages import Bearing, Message, Snapshots, Source

from .stream.curve import KeyFile
from .stream.messages import Position, Status
from .stream.subscription import Subscription

__all__ = ["Bearing", "Message", "Position", "Snapshots", "Source", "Status", "subscribe", "subscribe_async"]


def subscribe(
    endpoint: str | Sequence[str] = DEFAULT_ENDPOINT,
    topics: str | Sequence[str] = "bearing/",
    *,
    newest_only: bool = False,
    timeout_s: float | None = None,
    secret_key_file: KeyFile | None = None,
    server_key_file: KeyFile | Sequence[KeyFile] | None = None,
) -> Generator[Message, None, None]:
    """Yield the messages of one or more daemons, reconnecting when necessary.

    Parameters
    ----------
    endpoint
        A ZeroMQ endpoint, or several.
    topics
        Prefixes, such as "bearing/", "snapshots/beacon/", "status/" or "position/". "" is everything.
    newest_only
        Skip to the latest message of each station and topic, for a reader slower than the stream.
        What is skipped does not count as `missed`.
    timeout_s
        Raise `TimeoutError` after this long without a message.
    secret_key_file, server_key_file
        For CURVE: this client's secret key, and the servers' public keys: one for all endpoints, or one for each.
    """
    return Subscription(endpoint, topics, newest_only, timeout_s, secret_key_file, server_key_file).messages()


def subscribe_async(
    endpoint: str | Sequence[str] = DEFAULT_ENDPOINT,
    topics: str | Sequence[str] = "bearing/",
    *,
    newest_only: bool = False,
    timeout_s: float | None = None,
    secret_key_file: KeyFile | None = None,
    server_key_file: KeyFile | Sequence[KeyFile] | None = None,
) -> AsyncGenerator[Message, None]:
    """`subscribe` for `async for`."""
    subscription = Subscription(endpoint, topics, newest_only, timeout_s, secret_key_file, server_key_file)
    return subscription.messages_async()
