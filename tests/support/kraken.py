"""Mock KrakenSDR servers on loopback, written from the protocols and not from the product's parsers."""

import contextlib
import itertools
import queue
import socket
import struct
import threading
import time

import numpy as np

from .signals import noise

DATA, DUMMY, CAL = 0, 1, 3


def heimdall_header(shape, index, end_ms, frequency_hz=10**9, rate_hz=2_400_000, kind=DATA, synced=1, **more):
    channels, samples = shape
    return struct.pack(
        "<II16sIII4xQQQI4xQIIQIII32I4I768xI",
        *(0x2BF7B95A, kind, b"kraken5", 0, channels, 0, int(frequency_hz), 2_400_000, int(rate_hz), samples),
        *(end_ms, 4 * index, index, 0, 3, 32, more.get("overdrive", 0), *[more.get("gain", 0)] * 32),
        *(synced, synced, more.get("state", 6), int(kind == CAL), 7),
    )


def suite_packet(iq, frequency_hz=1e9, state=4, noise_source=0, retuning=0, hops=0):
    head = struct.pack(">8I", 0x4D434851, *iq.shape, state, noise_source, hops, 0, retuning)
    values = np.clip(np.rint(127.5 * iq.astype(np.complex64).view(np.float32) + 127.5), 0, 255)
    return head + struct.pack("<ff", frequency_hz, 20.7) * len(iq) + values.astype(np.uint8).tobytes()


class Server:
    """Serves one client at a time with `talk(connection)`."""

    def __init__(self, talk):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self.connections = 0
        threading.Thread(target=self._serve, args=(talk,), daemon=True).start()

    def _serve(self, talk):
        with contextlib.suppress(OSError):
            while True:
                connection, _ = self._listener.accept()
                self.connections += 1
                with connection, contextlib.suppress(OSError):
                    talk(connection)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()


class _Receiver(Server):
    """Sends the scene `iq` in real time. A test changes `iq` and `settings`, or queues `events`.

    An event is "hang up", "stall", raw bytes, or a dict of settings (with "iq", perhaps) for one frame.
    The setting "repeat" sends the samples of that many frames ago again.
    """

    def __init__(self, iq, **settings):
        self.iq, self.settings, self.events = iq, settings, []
        self._turns, self._sent = itertools.count(), []
        super().__init__(self._talk)

    def _talk(self, connection):
        due_s = time.time()
        while self._is_asked(connection):
            event = self.events.pop(0) if self.events else {}
            if event == "stall":
                connection.recv(1)
            if event in ("hang up", "stall"):
                return
            if isinstance(event, bytes):
                connection.sendall(event)
                continue
            settings = {"iq": self.iq} | self.settings | event
            iq = self._samples(settings.pop("iq"), settings.pop("repeat", 0))
            due_s += (iq.shape[1] * (1 + settings.get("skip", 0)) or 2400) / settings.get("rate_hz", 2.4e6)
            time.sleep(max(due_s - time.time(), 0))
            self._send(connection, iq, due_s, settings)

    def _samples(self, scene, repeat=0):
        """A turn that all channels share makes each frame a new one, and leaves its direction alone."""
        iq = self._sent[-repeat] if repeat else scene * np.complex64(np.exp(1j * next(self._turns)))
        self._sent = [*self._sent[-7:], iq] if iq.nbytes < 10e6 else [iq]
        return iq


class Heimdall(_Receiver):
    """Keeps two old frames for each new client, and dies if one hangs up while it is owed a frame.

    `raw_phases_rad` stands for en_iq_cal = 0: the channels keep those phases and their DC.
    """

    def __init__(self, iq, raw_phases_rad=None, **settings):
        self.index, self.requests, self.is_dead, self.clock_offset_s = 0, [], False, 0
        self._raw_phases_rad = raw_phases_rad
        self._kept = iq, time.time() - 60
        super().__init__(iq, **settings)

    def _talk(self, connection):
        scene, left_s = self._kept
        rate_hz = self.settings.get("rate_hz", 2.4e6)
        try:
            for number in (1, 2):
                if not self._is_asked(connection):
                    return
                end_s = left_s + number * scene.shape[1] / rate_hz
                time.sleep(max(end_s - time.time(), 0))
                self._send(connection, self._samples(scene), end_s, dict(self.settings))
            self.index += int((time.time() - end_s) * rate_hz / scene.shape[1])
            super()._talk(connection)
        finally:
            self._kept = self.iq, time.time()

    def _is_asked(self, connection):
        self.requests.append(connection.recv(1024))
        return self.requests[-1] in (b"streaming", b"IQDownload")

    def _send(self, connection, iq, due_s, settings):
        self.index += 1 + settings.pop("skip", 0)
        iq = uncorrected(iq, self._raw_phases_rad, settings) if self._raw_phases_rad is not None else corrected(iq)
        header = heimdall_header(iq.shape, self.index, round((due_s + self.clock_offset_s) * 1000), **settings)
        try:
            connection.sendall(header)
            time.sleep(0.001)  # A closed socket's reset comes back between the two sends.
            connection.sendall(iq.reshape(-1).view(np.uint8))
        except OSError:  # SIGPIPE, in the real one.
            self.is_dead = True
            self.__exit__()
            raise


class TunableHeimdall(Heimdall):
    """With the control port, and with tuners that take new phases whenever they are programmed.

    One command is taken for each frame that is no dummy. A new frequency is calibrated only if it comes in state 6.
    """

    #: Shown by the frames of a calibration, in tenths of a dB.
    CALIBRATION_GAIN = 254

    def __init__(self, rng, scene_at, frequency_hz, gain=0):
        self._rng, self._scene_at, self._wishes, self.commands = rng, scene_at, queue.Queue(), []
        super().__init__(scene_at(frequency_hz), frequency_hz=frequency_hz, gain=gain)
        self.control = Server(self._control)

    def calibrate(self, states=(1, 2, 3, 4, 4, 5)):
        shown = {"gain": self.CALIBRATION_GAIN}
        dummies = [shown | {"iq": self.iq[:, :0], "kind": DUMMY, "synced": 0, "state": 0}] * 5
        noisy = shown | {"iq": noise_source(self._rng, *self.iq.shape), "kind": CAL}
        frames = [noisy | {"state": state, "synced": int(state > 3)} for state in states]
        self.events += [*dummies, *frames, *dummies, {"state": 5}]

    def _control(self, connection):
        while (message := connection.recv(128)) and message[:4] != b"EXIT":
            self._wishes.put((message, taken := threading.Event()))
            taken.wait(30)
            connection.sendall(b"FNSD" + bytes(124))

    def _send(self, connection, iq, due_s, settings):
        super()._send(connection, iq, due_s, settings)
        if settings.get("kind") != DUMMY and not self._wishes.empty():
            message, taken = self._wishes.get()
            self.commands.append(message)
            if message[:4] == b"GAIN":
                self.settings["gain"] = struct.unpack_from("<I", message, 4)[0]
            elif message[:4] == b"FREQ":
                self._retune(struct.unpack_from("<Q", message, 4)[0], settings.get("state", 6))
            taken.set()

    def _retune(self, frequency_hz, state):
        is_noticed = frequency_hz != self.settings["frequency_hz"] and state not in (4, 5)
        self.is_dead |= frequency_hz >= 2**32
        self.iq, self.settings["frequency_hz"] = self._scene_at(frequency_hz), frequency_hz
        if is_noticed:
            self.calibrate()
        else:
            self.iq = with_new_phases(self._rng, self.iq)

    def __exit__(self, *_):
        self.control.__exit__()
        super().__exit__()


def with_new_phases(rng, iq):
    return (iq * np.exp(2j * np.pi * rng.random((len(iq), 1)))).astype(np.complex64)


def corrected(iq):
    return iq - iq.mean(axis=1, keepdims=True) if iq.size else iq


def uncorrected(iq, phases_rad, settings):
    """Undecimated samples show the converter's levels, and decimated ones only its DC."""
    iq = (iq * np.exp(1j * np.asarray(phases_rad))[:, None]).astype(np.complex64)
    if settings.get("rate_hz", 2.4e6) < 2.4e6:
        return iq + np.complex64(0.002 - 0.001j)
    return ((np.rint(127.5 * iq.view(np.float32) + 127.5) - 127.5) / 127.5).astype(np.float32).view(np.complex64)


def noise_source(rng, channels, samples):
    """As the suite has aligned it: the same in every channel."""
    return (0.3 * noise(rng, 1, samples) + 0.02 * noise(rng, channels, samples)).astype(np.complex64)


class Suite(_Receiver):
    """Has DC on every channel, a noise source that disagrees with its flag, and a scanner that does not calibrate."""

    def calibrate(self, rng, states=(4,), tail_packets=40):
        """In state 4 alone, it is the routine check."""
        noisy = {"iq": noise_source(rng, *self.iq.shape)}
        flagged = [noisy | {"noise_source": 1, "state": state} for state in states for _ in range(10)]
        self.events += [noisy, *flagged, *[noisy] * tail_packets]

    def hop(self, rng, scene, frequency_hz):
        self.events += [{"retuning": 1}] * 3
        self.iq = with_new_phases(rng, scene)
        self.settings = self.settings | {"frequency_hz": frequency_hz, "hops": self.settings.get("hops", 0) + 1}

    def _is_asked(self, connection):
        return True

    def _send(self, connection, iq, due_s, settings):
        settings.pop("skip", None)
        connection.sendall(suite_packet(iq + 0.2, **settings))
