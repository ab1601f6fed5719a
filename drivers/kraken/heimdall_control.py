"""Asks Heimdall's control port for a frequency and a gain."""

import contextlib
import logging
import struct
import threading

from pdpdoa.common.addresses import split_address

from ..settings import HeimdallSettings
from ..source import SourceError, Tuning
from .tcp import Connection

log = logging.getLogger(__name__)

MESSAGE_BYTES = 128
#: The reply waits for the controller, which is busy while the receiver calibrates.
REPLY_S = 30.0
#: The tuner's gain steps in tenths of a dB. Heimdall acknowledges any other value and ignores it.
GAINS = (0, 9, 14, 27, 37, 77, 87, 125, 144, 157, 166, 197, 207, 229, 254, 280, 297, 328, 338, 364, 372, 386,
         402, 421, 434, 439, 445, 480, 496)  # fmt: skip
#: Heimdall packs the frequency into 32 bits again, and a higher one stops its controller.
HIGHEST_FREQUENCY_HZ = 2**32 - 1
KERBEROS_CHANNELS = 4
KERBEROS_WARNING = (
    "Heimdall recalibrates after this retune; a KerberosSDR does that wrongly while its antennas are connected, so "
    "with one, set the frequency in daq_chain_config.ini and leave source.frequency_hz out"
)


class HeimdallControl:
    def __init__(self, settings: HeimdallSettings) -> None:
        self._settings = settings
        self._thread: threading.Thread | None = None

    @property
    def is_busy(self) -> bool:
        """While an earlier request waits for its reply, the frames do not show its outcome."""
        return bool(self._thread and self._thread.is_alive())

    def request(self, present: Tuning) -> None:
        """Ask for whatever differs, without waiting: the frames show the outcome.

        `present` must come from a frame whose `is_tracking` is true. Heimdall takes a frequency that arrives at the
        end of a calibration for the one that it has calibrated, and the frames of a calibration show its own gain.
        """
        if commands := self._frequency_commands(present) + self._gain_commands(present):
            host, port = split_address(self._settings.address, default_port=5000)
            arguments = host, self._settings.control_port or min(port + 1, 65535), commands
            self._thread = threading.Thread(target=_send, args=arguments, name="heimdall-control", daemon=True)
            self._thread.start()

    def _frequency_commands(self, present: Tuning) -> list[bytes]:
        """Never for the present frequency: the tuners would take new phases, and no calibration would follow."""
        wanted_hz = round(self._settings.frequency_hz or present.frequency_hz)
        if wanted_hz == present.frequency_hz:
            return []
        if wanted_hz > HIGHEST_FREQUENCY_HZ:
            log.warning("source.frequency_hz: is ignored; Heimdall cannot be asked for %g Hz", wanted_hz)
            return []
        if len(present.gain_db or ()) == KERBEROS_CHANNELS:
            log.warning(KERBEROS_WARNING)
        return [b"FREQ" + struct.pack("<Q", wanted_hz)]

    def _gain_commands(self, present: Tuning) -> list[bytes]:
        if (gain_db := self._settings.gain_db) is None or not present.gain_db:
            return []
        step = min(GAINS, key=lambda tenths: abs(tenths - 10 * gain_db))
        if all(round(10 * now_db) == step for now_db in present.gain_db):
            return []
        return [b"GAIN" + struct.pack("<I", step) * len(present.gain_db[:31])]


def _send(host: str, port: int, commands: list[bytes]) -> None:
    try:
        with contextlib.closing(Connection(host, port)) as connection:
            for command in [b"INIT", *commands]:
                connection.send(command.ljust(MESSAGE_BYTES, b"\0"))
                reply = memoryview(bytearray(MESSAGE_BYTES))
                while not connection.fill(reply, REPLY_S):
                    pass
                if bytes(reply[:4]) != b"FNSD":
                    raise SourceError(f"{connection.name} does not answer as Heimdall's control port does")
            connection.send(b"EXIT".ljust(MESSAGE_BYTES, b"\0"))
    except SourceError as error:
        log.warning("the receiver keeps its own frequency and gain: %s", error)
