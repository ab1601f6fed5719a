"""The thread that stays connected to gpsd, through any fault."""

import logging
import socket
import threading
import time

from pdpdoa.common.addresses import split_address

from .gpsd_reports import GpsdReports

log = logging.getLogger(__name__)

DEFAULT_PORT = 2947
WATCH = b'?WATCH={"enable":true,"json":true}\n'
RETRY_S = 0.5
#: A connection can die without a word, so one that brings no report for this long is made anew.
SILENT_S = 5.0
#: gpsd's longest reports have a few kilobytes.
LONGEST_LINE_BYTES = 1 << 16
#: So many unreadable lines in a row are not gpsd.
MOST_RUBBISH = 50
#: A pause for each line, so that no flood takes the interpreter from the pipeline.
LINE_PAUSE_S = 0.001


class Gpsd:
    def __init__(self, address: str, declination_deg: float | None) -> None:
        self.address = address
        self.reports = GpsdReports(declination_deg)
        #: Why gpsd is not there, or None if it is.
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
                with socket.create_connection(split_address(self.address, DEFAULT_PORT), SILENT_S) as connection:
                    connection.sendall(WATCH)
                    self._read(connection)
            except (OSError, UnicodeError) as error:
                self._set_fault(f"gpsd at {self.address}: {getattr(error, 'strerror', None) or error}")
            self._stop.wait(RETRY_S)

    def _read(self, connection: socket.socket) -> None:
        rubbish, has_answered = 0, False
        with connection.makefile("rb") as lines:
            while not self._stop.is_set():
                try:
                    line = lines.readline(LONGEST_LINE_BYTES)
                except TimeoutError:
                    if has_answered:  # Without a device, gpsd greets and then has nothing to say.
                        return
                    raise OSError("it does not answer as gpsd does") from None
                if not line:
                    raise OSError("it has closed the connection")
                try:
                    self.reports.take(line, time.monotonic())
                except ValueError as error:
                    self.unreadable_lines, rubbish = self.unreadable_lines + 1, rubbish + 1
                    log.warning("skipping a line from gpsd that cannot be read: %s", error)
                    if rubbish >= MOST_RUBBISH:
                        raise OSError("what it sends is not gpsd's JSON") from None
                else:
                    rubbish, has_answered = 0, True
                    self._set_fault(None)
                time.sleep(LINE_PAUSE_S)

    def _set_fault(self, fault: str | None) -> None:
        if fault != self.fault:
            self.fault = fault
            log.log(logging.WARNING if fault else logging.INFO, "%s", fault or f"connected to gpsd at {self.address}")
