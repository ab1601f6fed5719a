"""How long the daemon takes to be ready with an empty compile cache and with a full one, beside another commit."""

import argparse
import os
import tempfile
import time

import harness

LINE = "[array]\npositions_m = [0, 0.06, 0.36, 0.6]\n"
CIRCLE = "[array]\ncircle = { elements = 5, radius_m = 0.1 }\n"
BAND = '[[band]]\nname = "b"\nfrequency_hz = 1.0001e9\nbandwidth_hz = 12.5e3\n'
CONFIGS = {
    "a line, the whole stream": LINE,
    "a circle with a band": CIRCLE + BAND,
    "a circle with a band and the scan": CIRCLE + BAND + "[scan]\n",
}


def start_times_s(config: str, commit: str | None) -> list[float]:
    """With an empty cache, and then with a full one."""
    times_s = []
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "XDG_CACHE_HOME": cache}
        if commit:
            environment["PYTHONPATH"] = str(harness.unpack(commit))
        for _ in range(2):
            began_s = time.monotonic()
            with harness.serving(config, environment) as daemon:
                times_s.append(daemon.ready_s - began_s)
    return times_s


def main(configs: str, against: str | None) -> None:
    for name, config in CONFIGS.items():
        if configs not in name:
            continue
        empty_s, full_s = start_times_s(config, None)
        print(f"{name}: {empty_s:.1f} s with an empty cache, {full_s:.1f} s with a full one", flush=True)
        if against:
            their_empty_s, their_full_s = start_times_s(config, against)
            ratio = empty_s / their_empty_s
            print(
                f"  {against}: {their_empty_s:.1f} s and {their_full_s:.1f} s; the first start takes {ratio:.2f} of it"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="?", default="", help="Only the configurations that have this in their name.")
    parser.add_argument("--against", metavar="COMMIT", help="Time this commit too.")
    main(**vars(parser.parse_args()))
