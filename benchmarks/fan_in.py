"""Counts lost messages from fifty slow daemons, through `pdpdoa proxy`, to one subscriber. Needs about 8 GiB."""

import argparse
import contextlib
import subprocess
import time
from collections import Counter

import harness

from pdpdoa.service.client import subscribe

#: The sample rate is low, so that one machine can run all the stations.
CONFIG = "[array]\npositions_m = [0.0, 0.06, 0.36]\n[source]\nsample_rate_hz = 5e3\nblock_samples = 1000\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stations", type=int, default=50)
    parser.add_argument("--seconds", type=float, default=30)
    options = parser.parse_args()
    with contextlib.ExitStack() as stack:
        configs = (f'station = "s{index}"\n{CONFIG}[estimator]\nwindow_s = 0.2' for index in range(options.stations))
        stations = [stack.enter_context(harness.serving(config)).endpoint for config in configs]
        endpoint = f"tcp://127.0.0.1:{harness.free_port()}"
        stack.callback(subprocess.Popen([*harness.PDPDOA, "proxy", "--bind", endpoint, *stations]).terminate)
        received: Counter[str] = Counter()
        missed = 0
        end_s = time.monotonic() + options.seconds
        for message in subscribe(endpoint, "", timeout_s=20):
            received[message.station] += 1
            missed += message.missed
            if time.monotonic() > end_s:
                break
    print(f"{len(received)} stations, {received.total():,} messages, {missed} missed")


if __name__ == "__main__":
    main()
