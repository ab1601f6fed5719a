"""How long the daemon takes to be ready with an empty compile cache, and with a full one."""

import os
import tempfile
import time

import harness

LINE, CIRCLE = "[array]\npositions_m = [0, 0.06, 0.36, 0.6]\n", "[array]\ncircle = { elements = 5, radius_m = 0.1 }\n"
CONFIGS = {
    "a line, the whole stream": LINE,
    "a circle with a band": CIRCLE + '[[band]]\nname = "b"\nfrequency_hz = 1.0001e9\nbandwidth_hz = 12.5e3\n',
    "a circle with the scan": CIRCLE + "[scan]\n",
}

if __name__ == "__main__":
    for name, config in CONFIGS.items():
        with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
            for cache in ("empty", "full"):
                began_s = time.monotonic()
                with harness.serving(config) as daemon:
                    print(f"{name}, {cache} cache: {daemon.ready_s - began_s:.1f} s", flush=True)
