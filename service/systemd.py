"""systemd's notification protocol: one datagram to the socket that it names. See sd_notify(3)."""

import contextlib
import os
import socket

#: The watchdog is notified this many times within its timeout, so that one late notification does no harm.
NOTIFICATIONS_PER_TIMEOUT = 4
#: It is notified at least this often, however long the timeout is.
MAX_WATCHDOG_INTERVAL_S = 1.0


def notify(message: str) -> None:
    """Does nothing outside systemd, and never waits."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):  # A socket in Linux's abstract namespace.
        address = "\0" + address[1:]
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.sendto(message.encode(), socket.MSG_DONTWAIT, address)


def watchdog_interval_s() -> float | None:
    """How often to notify systemd's watchdog, or None if it is not watching this process."""
    timeout_us = os.environ.get("WATCHDOG_USEC", "")
    pid = str(os.getpid())
    if not timeout_us.isdecimal() or os.environ.get("WATCHDOG_PID", pid) != pid:
        return None
    return min(int(timeout_us) / (NOTIFICATIONS_PER_TIMEOUT * 1e6), MAX_WATCHDOG_INTERVAL_S)
