"""A long run at 5 channels and 2.4 MS/s, with source faults and badly behaved subscribers and viewers."""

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

POSITIONS_M = [0.0, 0.06, 0.36, 0.6, 1.38]
RATE_HZ = 2.4e6
FAULT_EVERY_S = 20
#: Lost frames, a dropped connection, a calibration, silence, and rubbish.
FAULTS: list[list[Any]] = [[{"skip": 3}], ["hang up"], [{"synced": 0}] * 30, ["stall"], [bytes(1024)]]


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
            visitors.enter_context(deaf_subscriber(daemon))
            stop.wait(0.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=15)
    seconds = 60 * parser.parse_args().minutes
    stop, faults = threading.Event(), itertools.cycle(FAULTS)
    with (
        harness.mock_heimdall(POSITIONS_M, 1 << 16) as kraken,
        harness.serving(
            f'[array]\npositions_m = {POSITIONS_M}\n[source]\nkind = "heimdall"\naddress = "{kraken.address}"'
        ) as daemon,
        deaf_subscriber(daemon),
    ):
        visitors = threading.Thread(target=come_and_go, args=(daemon, stop), daemon=True)
        visitors.start()
        statuses: list[Status] = []
        memory_mib: list[float] = []
        received = missed = 0
        worst_deg, began_s = 0.0, time.monotonic()
        for message in subscribe(daemon.endpoint, "", timeout_s=20):
            received, missed = received + 1, missed + message.missed
            if isinstance(message, Bearing):
                worst_deg = max(worst_deg, abs(message.angle_deg - 25))
            elif isinstance(message, Status) and message.source["state"] == "up":
                statuses.append(message)
                if time.monotonic() - began_s > seconds:
                    break
                if time.monotonic() - began_s > FAULT_EVERY_S * (len(memory_mib) + 0.5):
                    memory_mib.append(daemon.metrics()["process_resident_memory_bytes"] / 2**20)
                    kraken.events += next(faults)
        stop.set()
        visitors.join()

    first, last = statuses[0], statuses[-1]
    counted = [
        status.counters["samples"] + sum(status.counters["dropped_samples"].values()) for status in (first, last)
    ]
    print(f"{len(memory_mib)} faults, {last.counters['reopens']} reopens, lost: {last.counters['dropped_samples']}")
    print(f"healthy subscriber: {received:,} messages, {missed} missed, worst bearing off by {worst_deg:.3f}°")
    passed_s = (last.time_ns - first.time_ns) / 1e9
    print(f"received plus lost: {(counted[1] - counted[0]) / RATE_HZ:.2f} s of {passed_s:.2f} s")
    print("memory, MiB, by fifths of the run:", *(f"{np.median(part):.0f}" for part in np.array_split(memory_mib, 5)))


if __name__ == "__main__":
    main()
