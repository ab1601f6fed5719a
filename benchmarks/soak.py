"""A soak test of a circle on a car, with 32 bands, the scan and gpsd, under injected faults and ill-behaved clients.

It reports lost messages, the worst bearing, whether every sample is accounted for, and the growth of memory.
"""

import argparse
import contextlib
import itertools
import threading
import time
import urllib.request
from dataclasses import dataclass, field
from typing import Any

import harness

import numpy as np
import zmq

from pdpdoa.service.client import Bearing, Status, subscribe

gps = harness.test_support("gps")
kraken_mocks = harness.test_support("kraken")
signals = harness.test_support("signals")

#: The mock Heimdall's sample rate.
RATE_HZ = 2.4e6
#: The length of the frame that it repeats.
FRAME_SAMPLES = 1 << 18
#: The direction of every carrier.
ANGLE_DEG = 25
#: Only bearings above this SNR count toward the worst error.
MIN_SNR_DB = 10
#: The bands' centres, from the tuning. Every fourth band holds a carrier.
OFFSETS_HZ = 30e3 + 65e3 * np.arange(-16, 16)
#: All of the configuration but the mocks' addresses.
CONFIG = "[array]\ncircle = { elements = 5, radius_m = 0.105 }\n[scan]\n" + "".join(
    f'[[band]]\nname = "b{index}"\nfrequency_hz = {1e9 + offset_hz}\nbandwidth_hz = 12.5e3\n'
    for index, offset_hz in enumerate(OFFSETS_HZ)
)
#: The time between faults of the source.
FAULT_EVERY_S = 20
#: gpsd is restarted with one fault in this many.
FAULTS_PER_GPSD_RESTART = 3
#: The faults, in rotation: lost frames, a dropped connection, a calibration, silence, and rubbish.
FAULTS: list[list[Any]] = [[{"skip": 3}], ["hang up"], [{"synced": 0}] * 10, ["stall"], [bytes(1024)]]


@dataclass
class Record:
    """What the well-behaved subscriber saw."""

    messages: int = 0
    missed_messages: int = 0
    bearings: int = 0
    bearings_with_pose: int = 0
    worst_error_deg: float = 0.0
    #: Those sent while the source was up.
    statuses: list[Status] = field(default_factory=list)
    #: The daemon's resident memory before each fault.
    memory_mib: list[float] = field(default_factory=list)

    def add_bearing(self, bearing: Bearing) -> None:
        self.bearings += 1
        if bearing.compass_deg is not None:
            self.bearings_with_pose += 1
        if bearing.snr_db > MIN_SNR_DB:
            self.worst_error_deg = max(self.worst_error_deg, abs(bearing.angle_deg - ANGLE_DEG))


def deaf_subscriber(daemon: harness.Served) -> "zmq.Socket[bytes]":
    """It subscribes to everything, and never reads."""
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
    socket.subscribe("")
    socket.connect(daemon.endpoint)
    return socket


def come_and_go(daemon: harness.Served, stop: threading.Event) -> None:
    """Keeps opening and dropping viewers, app requests and subscribers."""
    while not stop.is_set():
        with contextlib.ExitStack() as visitors:
            for _ in range(3):
                visitors.enter_context(urllib.request.urlopen(f"{daemon.url}/events")).readline()
            visitors.enter_context(urllib.request.urlopen(f"{daemon.url}/DOA_value.html")).read()
            visitors.enter_context(deaf_subscriber(daemon))
            stop.wait(0.5)


def frame() -> Any:
    """The samples of the carriers, in noise."""
    rng = np.random.default_rng(1)
    positions_m = signals.circle(5, 0.105 / 2 / signals.HALF_WAVE_M)
    waves = (
        signals.steering(positions_m, ANGLE_DEG, 1e9 + offset_hz) * signals.tone(FRAME_SAMPLES, offset_hz / RATE_HZ)
        for offset_hz in OFFSETS_HZ[::4]
    )
    return (0.02 * (sum(waves) + signals.noise(rng, 5, FRAME_SAMPLES))).astype(np.complex64)


def follow(daemon: harness.Served, kraken: Any, gpsd: Any, seconds: float) -> Record:
    """Subscribes for so long, and meanwhile injects faults into the mock Heimdall and restarts gpsd."""
    record = Record()
    faults = itertools.cycle(FAULTS)
    began_s = time.monotonic()
    for message in subscribe(daemon.endpoint, "", timeout_s=20):
        record.messages += 1
        record.missed_messages += message.missed
        if isinstance(message, Bearing):
            record.add_bearing(message)
        elif isinstance(message, Status) and message.source["state"] == "up":
            record.statuses.append(message)
            elapsed_s = time.monotonic() - began_s
            if elapsed_s > seconds:
                break
            if elapsed_s > FAULT_EVERY_S * (len(record.memory_mib) + 0.5):
                record.memory_mib.append(daemon.metrics()["process_resident_memory_bytes"] / 2**20)
                kraken.events += next(faults)
                if len(record.memory_mib) % FAULTS_PER_GPSD_RESTART == 0:
                    gpsd.stop()
                    gpsd.start()
    return record


def sample_surplus_s(statuses: list[Status]) -> float:
    """The samples received, lost and queued during the run, less its duration. It is 0 if all are accounted for."""
    ahead_s = []
    for status in statuses:
        samples = status.counters["samples"] + sum(status.counters["dropped_samples"].values())
        elapsed_s = (status.time_ns - statuses[0].time_ns) / 1e9
        ahead_s.append(samples / RATE_HZ + status.queue_s - elapsed_s)
    # Samples come in frames, so the peaks of the first and the last half minute are compared.
    return max(ahead_s[-30:]) - max(ahead_s[:30])


def report(record: Record) -> None:
    counters = record.statuses[-1].counters
    load = np.median([status.load for status in record.statuses])
    print(f"{len(record.memory_mib)} faults, {counters['reopens']} reopens, lost: {counters['dropped_samples']}")
    print(
        f"healthy subscriber: {record.messages:,} messages, {record.missed_messages} missed; "
        f"{record.bearings_with_pose / record.bearings:.1%} of bearings have a pose"
    )
    print(f"worst bearing above {MIN_SNR_DB} dB: off by {record.worst_error_deg:.3f}°; load {load:.2f}")
    print(f"received plus lost, less the time that passed: {sample_surplus_s(record.statuses):+.3f} s")
    fifths = np.array_split(record.memory_mib, 5)
    print("memory, MiB, by fifths of the run:", *(f"{np.median(fifth):.0f}" for fifth in fifths))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=15)
    seconds = 60 * parser.parse_args().minutes
    stop = threading.Event()
    with (
        kraken_mocks.Heimdall(frame()) as kraken,
        gps.Car([("round and round", 1, 12, 3)]) as car,
        gps.gpsd_of(car) as gpsd,
        harness.serving(
            f'{CONFIG}[source]\nkind = "heimdall"\naddress = "{kraken.address}"\n[location]\ngpsd = "{gpsd.address}"'
        ) as daemon,
        deaf_subscriber(daemon),
    ):
        car.start()
        gpsd.start()
        visitors = threading.Thread(target=come_and_go, args=(daemon, stop), daemon=True)
        visitors.start()
        record = follow(daemon, kraken, gpsd, seconds)
        stop.set()
        visitors.join()
    report(record)


if __name__ == "__main__":
    main()
