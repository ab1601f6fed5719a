"""The daemon's stream to a subscriber in another process: losses, and delay beside bare ZeroMQ."""

import argparse
import multiprocessing
import time
from dataclasses import dataclass

import harness

import msgpack
import numpy as np
import zmq

from pdpdoa.analysis.trials import PAPER_ARRAYS


@dataclass(frozen=True)
class Reception:
    snapshots: int
    missed_messages: int
    #: From the time of a block's last sample until the subscriber has it.
    median_ms: float
    p99_ms: float


def receive(endpoint: str, seconds: float) -> Reception:
    """Subscribes to the snapshots for so long, from the first message on."""
    delays_ns = []
    sequence = []
    snapshots = 0
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.rcvtimeo = 10_000
        socket.subscribe("snapshots/")
        socket.connect(endpoint)
        socket.recv_multipart()
        end_s = time.monotonic() + seconds
        while time.monotonic() < end_s:
            message = msgpack.unpackb(socket.recv_multipart()[1])
            length_ns = message["samples"] * 1e9 / message["sample_rate_hz"]
            delays_ns.append(time.time_ns() - message["time_ns"] - length_ns)
            sequence.append(message["seq"])
            snapshots += int(np.isfinite(np.frombuffer(message["angle_deg"], "<f4")).sum())
    median_ms, p99_ms = np.percentile(delays_ns, [50, 99]) / 1e6
    missed_messages = sequence[-1] - sequence[0] + 1 - len(sequence)
    return Reception(snapshots, missed_messages, median_ms, p99_ms)


def publish_bare(endpoint: str, rate_hz: float, block: int) -> None:
    """The baseline: sends messages of the daemon's size at its pace, with no processing behind them."""
    columns = dict.fromkeys(("angle_deg", "coherence", "power_dbfs"), bytes(4 * block))
    socket = zmq.Context().socket(zmq.PUB)
    socket.bind(endpoint)
    start_ns = time.time_ns()
    block_ns = block * 1e9 / rate_hz
    for seq in range(10**9):
        time_ns = start_ns + round(seq * block_ns)
        time.sleep(max(time_ns + block_ns - time.time_ns(), 0) / 1e9)
        body = {"seq": seq, "time_ns": time_ns, "samples": block, "sample_rate_hz": rate_hz} | columns
        socket.send_multipart([b"snapshots/wideband/", msgpack.packb(body)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--array", default="r2-8", choices=PAPER_ARRAYS)
    parser.add_argument("--rate-hz", type=float, default=2.4e6)
    parser.add_argument("--block", type=int, default=4096)
    parser.add_argument("--seconds", type=float, default=60)
    options = parser.parse_args()

    config = f"""
        [array]
        positions_m = {list(PAPER_ARRAYS[options.array].positions_m)}
        [source]
        sample_rate_hz = {options.rate_hz}
        block_samples = {options.block}
        angle_deg = 20
        snr_db = 20
    """
    with harness.serving(config) as daemon:
        reception = receive(daemon.endpoint, options.seconds)
        metrics = daemon.metrics()

    endpoint = f"tcp://127.0.0.1:{harness.free_port()}"
    publisher = multiprocessing.Process(target=publish_bare, args=(endpoint, options.rate_hz, options.block))
    publisher.start()
    try:
        bare = receive(endpoint, min(options.seconds, 20))
    finally:
        publisher.terminate()

    block_ms = 1e3 * options.block / options.rate_hz
    print(f"{options.array} at {options.rate_hz / 1e6:g} MS/s for {options.seconds:g} s, blocks of {block_ms:.2f} ms")
    print(f"angles received {reception.snapshots:,}, messages missed {reception.missed_messages}")
    print(harness.losses_and_load(metrics))
    for name, delay_ms, bare_ms, blocks in (
        ("median", reception.median_ms, bare.median_ms, 1),
        ("99th percentile", reception.p99_ms, bare.p99_ms, 3),
    ):
        target_ms = blocks * block_ms + 3 * bare_ms
        print(f"{name} delay {delay_ms:.2f} ms, bare {bare_ms:.2f} ms, target {target_ms:.2f} ms")


if __name__ == "__main__":
    main()
