"""What bands cost the daemon, in SciPy FFTs of the same stream: five channels at 2.4 MS/s, in pieces of 4,096."""

import argparse
import time

import harness

import numpy as np
import scipy.fft

RATE_HZ, BANDWIDTH_HZ, PIECE, PIECES = 2.4e6, 12.5e3, 4096, 32
IDEAL = "[array]\ncircle = { elements = 5, radius_m = 0.105 }\n"
#: Real channels are unequal, so that every bearing's misfit is searched for an echo.
IMPERFECT = "gain_error_db = [0.4, -0.6, 0.1, 0.7, -0.3]\nphase_error_deg = [3, -6, 1, 7, -4]\n"
KINDS = ("quiet", "open", "imperfect", "shared")


def fft_loads(seconds: float) -> list[float]:
    """For so long, once a second: the time that one call takes for a second of the stream."""
    pieces = np.random.default_rng(1).standard_normal((5, PIECES, 2 * PIECE), np.float32).view(np.complex64)
    loads, end_s = [], time.monotonic() + seconds
    while time.monotonic() < end_s:
        loads.append(harness.best_times_s([lambda: scipy.fft.fft(pieces)], 3)[0] * RATE_HZ / (PIECES * PIECE))
        time.sleep(1)
    return loads


def configuration(bands: int, kind: str) -> str:
    """Unless quiet, every band holds a signal at 23 dB and publishes every snapshot. A shared one holds two."""
    config = IDEAL + "[source]\n" + {"quiet": "emitter = []\n", "imperfect": IMPERFECT}.get(kind, "")
    for index, offset_hz in enumerate(np.linspace(-1e6, 1.03e6, bands)):
        emitters = {"quiet": [], "shared": [(0, 0, 0), (2e3, 70, -6)]}.get(kind, [(0, 0, 0)])
        for beside_hz, beside_deg, snr_db in emitters:
            config += f"[[source.emitter]]\noffset_hz = {offset_hz + beside_hz}\nsnr_db = {snr_db}\n"
            config += f"angle_deg = {(11 * index + beside_deg) % 360 - 180}\n"
        config += f'[[band]]\nname = "b{index}"\nfrequency_hz = {1e9 + offset_hz}\nbandwidth_hz = {BANDWIDTH_HZ}\n'
    return config


def cost(config: str, seconds: float) -> str:
    with harness.serving(config) as daemon, harness.subscribed(daemon.endpoint):
        unit = float(np.median(fft_loads(seconds)))
        metrics = daemon.metrics()
    bearings = sum(value for name, value in metrics.items() if name.startswith("pdpdoa_bearings_total"))
    return (
        f"{bearings / metrics['streamed_s']:.0f} bearings a second, {harness.losses_and_load(metrics)}, "
        f"which is {harness.load(metrics) / unit:.1f} FFTs of {unit:.3f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bands", type=int, nargs="+", default=[1, 4, 32])
    parser.add_argument("--kinds", choices=KINDS, nargs="+", default=KINDS[:2])
    parser.add_argument("--seconds", type=float, default=60)
    options = parser.parse_args()
    for count in options.bands:
        for own in options.kinds:
            print(count, own, cost(configuration(count, own), options.seconds), flush=True)
