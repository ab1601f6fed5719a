"""Three simulated stations and a transmitter that drives about between them. Only their radios are not real."""

import contextlib
import logging
import math
import threading
import time
from typing import Any

import numpy as np

from pdpdoa.config.schema import Config
from pdpdoa.config.stored import Setup
from pdpdoa.drivers.settings import SimSettings
from pdpdoa.drivers.sim.scene import Scene
from pdpdoa.drivers.source import Tuning
from pdpdoa.drivers.timeline import HostTimeline
from pdpdoa.location.compass import turn_deg
from pdpdoa.location.geodesy import Point, course, destination
from pdpdoa.processing.messages import BearingReport, SnapshotsReport
from pdpdoa.processing.processor import Processor

from ..preflight import warm_up
from ..stream.publisher import Publisher
from ..stream.subscription import subscribe_to_each
from .locator import TOPICS
from .outputs import Outputs
from .runs import Run

log = logging.getLogger(__name__)

CENTRE = (50.0, 8.0)
FREQUENCY_HZ, RATE_HZ, STEP_S = 433.92e6, 48e3, 0.1
CIRCLE = {"circle": {"elements": 5, "radius_m": 0.24}}
LINE = {"positions_m": [0.0, 0.3, 0.9, 1.35]}
#: Each station's direction and distance from the centre, its heading, and its array.
STATIONS = {
    "hill (circle)": (320, 2600, 20.0, CIRCLE),
    "mast (circle)": (65, 2900, 300.0, CIRCLE),
    "roof (line)": (195, 2300, 350.0, LINE),
}
#: The transmitter's figure of eight: its half width, and the time for a lap.
LAP_M, LAP_S = 1100.0, 240.0
#: Reflections bend each station's bearings by about this much, differently as the transmitter moves.
SITE_ERROR_DEG, SITE_ERROR_S = 1.2, 40.0


class _Station:
    def __init__(self, name: str, direction_deg: float, distance_m: float, heading_deg: float, array: object) -> None:
        self._place, self._heading_deg = destination(CENTRE, direction_deg, distance_m), heading_deg
        self._phase = math.radians(direction_deg)
        keys = {
            "station": name,
            "array": array,
            "source": {"frequency_hz": FREQUENCY_HZ - 10e3, "sample_rate_hz": RATE_HZ},
            "estimator": {"window_s": STEP_S, "max_sources": 1},
            "band": [{"name": "fox", "frequency_hz": FREQUENCY_HZ, "bandwidth_hz": 12.5e3}],
            "location": {"latitude_deg": self._place[0], "longitude_deg": self._place[1], "heading_deg": heading_deg},
            "publish": {"endpoint": "tcp://127.0.0.1:*", "snapshots": False},
        }
        self._config = Config.model_validate(keys)
        self.publisher, self._timeline = Publisher(self._config), HostTimeline()

    def start(self) -> None:
        setup = Setup.read(self._config)
        warm_up(setup)
        self._processor = Processor(setup, self)

    def hear(self, transmitter: Point, seconds: float, seed: int) -> None:
        direction_deg, distance_m = course(self._place, transmitter)
        direction_deg += SITE_ERROR_DEG * math.sqrt(2) * math.sin(2 * math.pi * seconds / SITE_ERROR_S + self._phase)
        emitter = {
            "angle_deg": turn_deg(self._heading_deg, direction_deg),
            "offset_hz": 10e3,
            "snr_db": -20 * math.log10(distance_m / 1500),
        }
        scene = SimSettings.model_validate(
            self._config.source.model_dump(exclude_unset=True) | {"emitter": [emitter], "seed": seed}
        )
        iq = Scene(scene, self._config.array.positions_m).take(round(STEP_S * RATE_HZ))
        tuning = Tuning(scene.frequency_hz, RATE_HZ)
        if self._timeline.late_s() > 1:  # At the start, and after the computer has slept.
            self._timeline.resume_at(self._timeline.now_ns(), "outage", tuning)
        self._processor.process(self._timeline.stamp(iq, tuning))

    def bearing(self, report: BearingReport, handed_at_s: float) -> None:
        self.publisher.send(f"bearing/{report.band}/", report, 0.0)

    def snapshots(self, report: SnapshotsReport, handed_at_s: float) -> None:
        """They are turned off."""


class _Simulation:
    def __init__(self, stop: threading.Event) -> None:
        self._stop = stop
        self._stations = [_Station(name, *rest) for name, rest in STATIONS.items()]
        self.endpoints = [station.publisher.endpoint for station in self._stations]
        self._truth: Point | None = None
        #: What ended the simulation, if it failed.
        self.error: BaseException | None = None

    def extras(self) -> dict[str, Any]:
        """For the map."""
        notice = None if self._truth else "The stations are starting. The first time, that takes about a minute."
        return {"truth": self._truth, "notice": notice}

    def run(self) -> None:
        try:
            with contextlib.ExitStack() as stack:
                for station in self._stations:
                    stack.callback(station.publisher.close)
                    station.start()
                log.info("the stations are running; Ctrl-C ends the demonstration")
                self._drive()
        except BaseException as error:
            self.error = error
            self._stop.set()

    def _drive(self) -> None:
        began_s, rng = time.monotonic(), np.random.default_rng()
        while not self._stop.wait(STEP_S - (time.monotonic() - began_s) % STEP_S):
            seconds = time.monotonic() - began_s
            turn = 2 * math.pi * seconds / LAP_S
            east_m, north_m = LAP_M * math.sin(turn), LAP_M / 2 * math.sin(2 * turn)
            self._truth = destination(CENTRE, math.degrees(math.atan2(east_m, north_m)), math.hypot(east_m, north_m))
            for station in self._stations:
                station.hear(self._truth, seconds, int(rng.integers(1 << 62)))


def run_demo(outputs: Outputs) -> None:
    """Returns only by an error."""
    logging.getLogger("pdpdoa.calibration").setLevel(logging.WARNING)  # Simulated antennas need none.
    simulation = _Simulation(stop := threading.Event())
    log.info("the simulated stations publish on %s", " ".join(simulation.endpoints))
    threading.Thread(target=simulation.run, name="demo", daemon=True).start()
    subscriptions = subscribe_to_each(simulation.endpoints, TOPICS, None, [])
    Run(outputs=outputs).live(subscriptions, stop, simulation.extras, patience_s=math.inf)
    if simulation.error:
        raise simulation.error
