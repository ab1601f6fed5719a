"""A client of gpsd's JSON protocol over TCP. Its thread reconnects at a fixed interval after any fault."""

import logging
import socket
import threading
import time

from pdpdoa.common.addresses import split_address

from .gpsd_reports import GpsdReports

log = logging.getLogger(__name__)

#: gpsd's registered port.
DEFAULT_PORT = 2947
#: The command that makes gpsd stream its reports.
WATCH_COMMAND = b'?WATCH={"enable":true,"json":true}\n'
#: The pause before each new attempt to connect.
RECONNECT_INTERVAL_S = 0.5
#: A connection can die silently, so one that brings no report for this long is opened again.
TIMEOUT_S = 5.0
#: gpsd's longest reports have a few kilobytes.
MAX_LINE_BYTES = 1 << 16
#: After this many unreadable lines in a row, the peer is taken not to be gpsd.
MAX_CONSECUTIVE_BAD_LINES = 50
#: A pause for each line, so that a flood of lines cannot keep the GIL from the signal processing.
LINE_PAUSE_S = 0.001


class Gpsd:
    def __init__(self, address: str, declination_deg: float | None) -> None:
        self.address = address
        self.reports = GpsdReports(declination_deg)
        #: Why gpsd is not connected, or None if it is.
        self.fault: str | None = f"connecting to gpsd at {address}"
        self.unreadable_lines = 0
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="gpsd", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._stop.set()

    def _run(self) -> None:
        while not self._stop.is_set():
            try:
                with socket.create_connection(split_address(self.address, DEFAULT_PORT), TIMEOUT_S) as connection:
                    connection.sendall(WATCH_COMMAND)
                    self._read(connection)
            except (OSError, UnicodeError) as error:
                self._set_fault(f"gpsd at {self.address}: {getattr(error, 'strerror', None) or error}")
            self._stop.wait(RECONNECT_INTERVAL_S)

    def _read(self, connection: socket.socket) -> None:
        """Pass on lines until told to stop, or until gpsd falls silent. Raises `OSError` for a fault."""
        consecutive_bad_lines = 0
        has_answered = False
        with connection.makefile("rb") as lines:
            while not self._stop.is_set():
                try:
                    line = lines.readline(MAX_LINE_BYTES)
                except TimeoutError:
                    if has_answered:  # Without a device, gpsd greets and then has nothing to say.
                        return
                    raise OSError("it does not answer as gpsd does") from None
                if not line:
                    raise OSError("it has closed the connection")
                try:
                    self.reports.take(line, time.monotonic())
                except ValueError as error:
                    self.unreadable_lines += 1
                    consecutive_bad_lines += 1
                    log.warning("skipping a line from gpsd that cannot be read: %s", error)
                    if consecutive_bad_lines >= MAX_CONSECUTIVE_BAD_LINES:
                        raise OSError("what it sends is not gpsd's JSON") from None
                else:
                    consecutive_bad_lines = 0
                    has_answered = True
                    self._set_fault(None)
                time.sleep(LINE_PAUSE_S)

    def _set_fault(self, fault: str | None) -> None:
        if fault == self.fault:
            return
        self.fault = fault
        if fault:
            log.warning("%s", fault)
        else:
            log.info("%s", f"connected to gpsd at {self.address}")
