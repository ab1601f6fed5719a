"""A car with a GPS receiver that speaks NMEA, and a real gpsd that reads it."""

import contextlib
import datetime
import functools
import math
import operator
import os
import shutil
import subprocess
import time

import numpy as np

from .fields import HOME, away
from .kraken import Server
from .needs import need_program
from .running import free_port

EPOCH_S = 0.2
KNOTS = 1.943844


def _sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n".encode()


def _minutes(value_deg, width, sides):
    whole, part = divmod(abs(value_deg), 1)
    return f"{whole:0{width}.0f}{60 * part:09.6f},{sides[value_deg < 0]}"


class Car(Server):
    """`legs` are (name, seconds, speed in m/s, turn in °/s). It drives the first until `start`, and the last for ever.

    On a leg named "lost" it has no fix, and on one named "compass" it has a compass. Its course is noisy, and at a
    standstill means nothing.
    """

    def __init__(self, legs, heading_deg=340.0):
        self.legs, self._heading_deg, self.began_s = legs, heading_deg, math.inf
        self._rng = np.random.default_rng(1)
        super().__init__(self._talk)

    def start(self):
        self.began_s = time.time()

    def at(self, time_s):
        """The leg's name, the time since it began, the speed, the place and the heading."""
        left_s, place, heading_deg = max(time_s - self.began_s, 0), HOME, self._heading_deg
        for index, (name, seconds, speed_m_s, turn_deg_s) in enumerate(self.legs):
            spent_s = left_s if index == len(self.legs) - 1 else min(left_s, seconds)
            chord_m = speed_m_s * spent_s * np.sinc(turn_deg_s * spent_s / 360)
            place = away(place, heading_deg + turn_deg_s * spent_s / 2, chord_m)
            heading_deg, left_s = (heading_deg + turn_deg_s * spent_s) % 360, left_s - spent_s
            if left_s <= 0:
                return name, spent_s, speed_m_s, place, heading_deg
        raise AssertionError

    def _talk(self, connection):
        while True:
            epoch_s = math.ceil(time.time() / EPOCH_S) * EPOCH_S
            time.sleep(max(epoch_s + 0.05 - time.time(), 0))
            connection.sendall(b"".join(map(_sentence, self._sentences(epoch_s))))

    def _sentences(self, epoch_s):
        name, _, speed_m_s, place, heading_deg = self.at(epoch_s)
        when = datetime.datetime.fromtimestamp(epoch_s + 0.001, datetime.UTC)
        clock, date = when.strftime("%H%M%S.%f")[:9], when.strftime("%d%m%y")
        if name == "lost":
            return f"GPGGA,{clock},,,,,0,00,,,M,,M,,", f"GPRMC,{clock},V,,,,,,,{date},,,N"
        velocity = speed_m_s * np.exp(1j * np.radians(heading_deg)) + self._rng.normal(0, 0.1, 2) @ [1, 1j]
        where = f"{_minutes(place[0], 2, 'NS')},{_minutes(place[1], 3, 'EW')}"
        return (
            f"GPGGA,{clock},{where},1,09,0.9,100.0,M,47.0,M,,",
            f"GPRMC,{clock},A,{where},{abs(velocity) * KNOTS:.2f},{np.angle(velocity, True) % 360:.1f},{date},,,A",
            *[f"GPHDT,{heading_deg:.1f},T"] * (name == "compass"),
        )


class Gpsd:
    def __init__(self, car):
        self._program = shutil.which("gpsd", path="/usr/sbin") or need_program("gpsd", "gpsd")
        self._car, self.port, self._process = car, free_port(), None
        self.address = f"127.0.0.1:{self.port}"

    def start(self):
        # In a namespace of its own, it leaves no shared memory behind and cannot feed the host's time service.
        isolate = ["unshare", "--ipc"] + ["--map-root-user"] * bool(os.geteuid())
        can_isolate = shutil.which("unshare") and not subprocess.run([*isolate, "true"], capture_output=True).returncode
        command = [self._program, "-N", "-n", "-b", "-S", str(self.port), f"tcp://{self._car.address}"]
        self._process = subprocess.Popen(isolate * bool(can_isolate) + command, stderr=subprocess.DEVNULL)

    def stop(self):
        if self._process:
            self._process.terminate()
            self._process.wait()


@contextlib.contextmanager
def gpsd_of(car):
    gpsd = Gpsd(car)
    try:
        yield gpsd
    finally:
        gpsd.stop()
