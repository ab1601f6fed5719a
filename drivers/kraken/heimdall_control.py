"""Asks Heimdall's control port for a frequency and a gain."""

import contextlib
import logging
import struct
import threading

from pdpdoa.common.addresses import MAX_PORT, split_address

from ..settings import HeimdallSettings
from ..source import SourceError, Tuning
from .tcp import Connection

log = logging.getLogger(__name__)

#: The port of the IQ server. By default the control port is the next one.
DEFAULT_DATA_PORT = 5000
#: Every command and reply has this size: a word of four letters, any arguments, and zeros.
MESSAGE_BYTES = 128
#: A message has room for this many gains of four bytes after its word.
MAX_GAINS = 31
#: The word with which Heimdall acknowledges a command.
ACKNOWLEDGEMENT = b"FNSD"
#: The reply waits for the controller, which is busy while the receiver calibrates.
REPLY_TIMEOUT_S = 30.0
#: The tuner's gain steps in tenths of a dB. Heimdall acknowledges any other value and ignores it.
GAIN_STEPS_TENTH_DB = (0, 9, 14, 27, 37, 77, 87, 125, 144, 157, 166, 197, 207, 229, 254, 280, 297, 328, 338, 364, 372,
                       386, 402, 421, 434, 439, 445, 480, 496)  # fmt: skip
#: Heimdall packs the frequency into 32 bits again, and a higher one stops its controller.
MAX_REQUEST_HZ = 2**32 - 1
#: A receiver with this many channels may be a KerberosSDR.
KERBEROS_CHANNELS = 4
#: Logged when such a receiver is retuned.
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
        commands = self._frequency_commands(present) + self._gain_commands(present)
        if not commands:
            return
        host, data_port = split_address(self._settings.address, DEFAULT_DATA_PORT)
        port = self._settings.control_port or min(data_port + 1, MAX_PORT)
        self._thread = threading.Thread(target=_send, args=(host, port, commands), name="heimdall-control", daemon=True)
        self._thread.start()

    def _frequency_commands(self, present: Tuning) -> list[bytes]:
        """Never for the present frequency: the tuners would take new phases, and no calibration would follow."""
        wanted_hz = round(self._settings.frequency_hz or present.frequency_hz)
        if wanted_hz == present.frequency_hz:
            return []
        if wanted_hz > MAX_REQUEST_HZ:
            log.warning("source.frequency_hz: is ignored; Heimdall cannot be asked for %g Hz", wanted_hz)
            return []
        if len(present.gain_db or ()) == KERBEROS_CHANNELS:
            log.warning(KERBEROS_WARNING)
        return [b"FREQ" + struct.pack("<Q", wanted_hz)]

    def _gain_commands(self, present: Tuning) -> list[bytes]:
        """Asks for the gain step nearest to the configured gain, unless every channel has it already."""
        gain_db = self._settings.gain_db
        if gain_db is None or not present.gain_db:
            return []
        step = min(GAIN_STEPS_TENTH_DB, key=lambda tenths: abs(tenths - 10 * gain_db))
        if all(round(10 * now_db) == step for now_db in present.gain_db):
            return []
        return [b"GAIN" + struct.pack("<I", step) * len(present.gain_db[:MAX_GAINS])]


def _send(host: str, port: int, commands: list[bytes]) -> None:
    try:
        with contextlib.closing(Connection(host, port)) as connection:
            for command in [b"INIT", *commands]:
                connection.send(command.ljust(MESSAGE_BYTES, b"\0"))
                reply = memoryview(bytearray(MESSAGE_BYTES))
                while not connection.fill(reply, REPLY_TIMEOUT_S):
                    pass
                if bytes(reply[:4]) != ACKNOWLEDGEMENT:
                    raise SourceError(f"{connection.name} does not answer as Heimdall's control port does")
            connection.send(b"EXIT".ljust(MESSAGE_BYTES, b"\0"))
    except SourceError as error:
        log.warning("the receiver keeps its own frequency and gain: %s", error)
