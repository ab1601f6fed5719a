"""Mock KrakenSDR servers on loopback, written from the protocols and not from the product's parsers."""

import contextlib
import socket
import struct
import threading
import time

import numpy as np

DATA, DUMMY, CAL = 0, 1, 3


def heimdall_header(shape, index, end_ms, frequency_hz=10**9, rate_hz=2_400_000, kind=DATA, synced=1, **more):
    channels, samples = shape
    return struct.pack(
        "<II16sIII4xQQQI4xQIIQIII32I4I768xI",
        *(0x2BF7B95A, kind, b"kraken5", 0, channels, 0, int(frequency_hz), 2_400_000, int(rate_hz), samples),
        *(end_ms, 4 * index, index, 0, 3, 32, more.get("overdrive", 0), *[more.get("gain", 0)] * 32),
        *(synced, synced, 6, int(kind == CAL), 7),
    )


def suite_packet(iq, frequency_hz=1e9, state=4, noise_source=0, retuning=0):
    head = struct.pack(">8I", 0x4D434851, *iq.shape, state, noise_source, 0, 0, retuning)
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
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()


class _Receiver(Server):
    """Sends `iq` over and over in real time. A test changes `iq` and `settings`, or queues `events`.

    An event is "hang up", "stall", raw bytes, or a dict of settings (with "iq", perhaps) for one frame.
    """

    def __init__(self, iq):
        self.iq, self.settings, self.events = iq, {}, []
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
            iq = settings.pop("iq")
            due_s += (iq.shape[1] * (1 + settings.get("skip", 0)) or 2400) / settings.get("rate_hz", 2.4e6)
            time.sleep(max(due_s - time.time(), 0))
            self._send(connection, iq, due_s, settings)


class Heimdall(_Receiver):
    def __init__(self, iq):
        self.index, self.requests = 0, []
        super().__init__(iq)

    def _is_asked(self, connection):
        self.requests.append(connection.recv(1024))
        return self.requests[-1] in (b"streaming", b"IQDownload")

    def _send(self, connection, iq, due_s, settings):
        self.index += 1 + settings.pop("skip", 0)
        connection.sendall(heimdall_header(iq.shape, self.index, round(due_s * 1000), **settings))
        connection.sendall(iq.reshape(-1).view(np.uint8))


class Suite(_Receiver):
    def _is_asked(self, connection):
        return True

    def _send(self, connection, iq, due_s, settings):
        settings.pop("skip", None)
        connection.sendall(suite_packet(iq, **settings))
