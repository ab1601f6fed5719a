"""A long run of a circle on a car, with 32 bands, the scan and gpsd, through faults and badly behaved clients."""

import argparse
import contextlib
import itertools
import threading
import time
import urllib.request
from typing import Any

import harness

import numpy as np
import zmq

from pdpdoa.service.client import Bearing, Status, subscribe

signals, gps, kraken_mocks = (harness.test_support(name) for name in ("signals", "gps", "kraken"))
RATE_HZ, FRAME_SAMPLES, ANGLE_DEG = 2.4e6, 1 << 18, 25
#: Every fourth band holds a carrier.
OFFSETS_HZ = 30e3 + 65e3 * np.arange(-16, 16)
CONFIG = "[array]\ncircle = { elements = 5, radius_m = 0.105 }\n[scan]\n" + "".join(
    f'[[band]]\nname = "b{index}"\nfrequency_hz = {1e9 + offset_hz}\nbandwidth_hz = 12.5e3\n'
    for index, offset_hz in enumerate(OFFSETS_HZ)
)
FAULT_EVERY_S = 20
#: Lost frames, a dropped connection, a calibration, silence, and rubbish.
FAULTS: list[list[Any]] = [[{"skip": 3}], ["hang up"], [{"synced": 0}] * 10, ["stall"], [bytes(1024)]]


def deaf_subscriber(daemon: harness.Served) -> "zmq.Socket[bytes]":
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
    socket.subscribe("")
    socket.connect(daemon.endpoint)
    return socket


def come_and_go(daemon: harness.Served, stop: threading.Event) -> None:
    while not stop.is_set():
        with contextlib.ExitStack() as visitors:
            for _ in range(3):
                visitors.enter_context(urllib.request.urlopen(f"{daemon.url}/events")).readline()
            visitors.enter_context(urllib.request.urlopen(f"{daemon.url}/DOA_value.html")).read()
            visitors.enter_context(deaf_subscriber(daemon))
            stop.wait(0.5)


def frame() -> Any:
    rng, positions_m = np.random.default_rng(1), signals.circle(5, 0.105 / 2 / signals.HALF_WAVE_M)
    waves = (
        signals.steering(positions_m, ANGLE_DEG, 1e9 + offset_hz) * signals.tone(FRAME_SAMPLES, offset_hz / RATE_HZ)
        for offset_hz in OFFSETS_HZ[::4]
    )
    return (0.02 * (sum(waves) + signals.noise(rng, 5, FRAME_SAMPLES))).astype(np.complex64)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=15)
    seconds = 60 * parser.parse_args().minutes
    stop, faults = threading.Event(), itertools.cycle(FAULTS)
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
        statuses: list[Status] = []
        memory_mib: list[float] = []
        received = missed = bearings = posed = 0
        worst_deg, began_s = 0.0, time.monotonic()
        for message in subscribe(daemon.endpoint, "", timeout_s=20):
            received, missed = received + 1, missed + message.missed
            if isinstance(message, Bearing):
                bearings, posed = bearings + 1, posed + (message.compass_deg is not None)
                worst_deg = max(worst_deg, abs(message.angle_deg - ANGLE_DEG) * (message.snr_db > 10))
            elif isinstance(message, Status) and message.source["state"] == "up":
                statuses.append(message)
                if time.monotonic() - began_s > seconds:
                    break
                if time.monotonic() - began_s > FAULT_EVERY_S * (len(memory_mib) + 0.5):
                    memory_mib.append(daemon.metrics()["process_resident_memory_bytes"] / 2**20)
                    kraken.events += next(faults)
                    if len(memory_mib) % 3 == 0:
                        gpsd.stop()
                        gpsd.start()
        stop.set()
        visitors.join()

    # Samples come in frames, so the account is taken over the first and the last half minute.
    ahead_s = [
        (own.counters["samples"] + sum(own.counters["dropped_samples"].values())) / RATE_HZ
        + own.queue_s
        - (own.time_ns - statuses[0].time_ns) / 1e9
        for own in statuses
    ]
    last = statuses[-1]
    print(f"{len(memory_mib)} faults, {last.counters['reopens']} reopens, lost: {last.counters['dropped_samples']}")
    print(f"healthy subscriber: {received:,} messages, {missed} missed; {posed / bearings:.1%} of bearings have a pose")
    print(f"worst bearing above 10 dB: off by {worst_deg:.3f}°; load {np.median([own.load for own in statuses]):.2f}")
    print(f"received plus lost, less the time that passed: {max(ahead_s[-30:]) - max(ahead_s[:30]):+.3f} s")
    print("memory, MiB, by fifths of the run:", *(f"{np.median(part):.0f}" for part in np.array_split(memory_mib, 5)))


if __name__ == "__main__":
    main()
