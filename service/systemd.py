"""systemd's notification protocol: one datagram to the socket that it names. See sd_notify(3)."""

import contextlib
import os
import socket


def notify(message: str) -> None:
    """Does nothing outside systemd, and never waits."""
    address = os.environ.get("NOTIFY_SOCKET")
    if address:
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.sendto(message.encode(), socket.MSG_DONTWAIT, "\0" + address[1:] if address[0] == "@" else address)


def watchdog_interval_s() -> float | None:
    """How often to report progress, if systemd is watching."""
    limit_us = os.environ.get("WATCHDOG_USEC", "")
    if not limit_us.isdecimal() or os.environ.get("WATCHDOG_PID", str(os.getpid())) != str(os.getpid()):
        return None
    return min(int(limit_us) / 4e6, 1.0)
