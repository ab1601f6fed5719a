"""What the scan costs the daemon, in SciPy FFTs of the same stream: five channels at 2.4 MS/s, in pieces of 4,096."""

import argparse
import tempfile
from pathlib import Path

import harness

import numpy as np
from bands import IDEAL, cost

spectra, offline, crowds = (harness.test_support(name) for name in ("spectra", "offline", "crowds"))
KINDS = ("carriers", "mixed", "imperfect")


def source(signals: int, kind: str, folder: str) -> str:
    """The simulator's carriers, or a second of mixed signals on replay, perhaps with 5° and 0.5 dB of channel error."""
    if kind == "carriers":
        places = enumerate(np.linspace(-1e6, 1.03e6, signals))
        emitters = (
            f"{{ offset_hz = {hz}, angle_deg = {23 * index % 360 - 180}, snr_db = -5 }}" for index, hz in places
        )
        return f"[source]\nemitter = [{', '.join(emitters)}]\n"
    rng = np.random.default_rng(1)
    iq = spectra.stream(rng, spectra.mixed(rng, signals), 1.0)
    iq = iq * crowds.channel_errors(rng, len(iq), 5, 0.5)[:, None] if kind == "imperfect" else iq
    return f'[source]\npath = "{offline.write_sigmf(Path(folder, "mixed"), iq)}"\n'


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--signals", type=int, nargs="+", default=[16])
    parser.add_argument("--kinds", choices=KINDS, nargs="+", default=KINDS)
    parser.add_argument("--seconds", type=float, default=60)
    options = parser.parse_args()
    for count in options.signals:
        for own in options.kinds:
            with tempfile.TemporaryDirectory() as scratch:
                print(count, own, cost(f"{IDEAL}[scan]\n{source(count, own, scratch)}", options.seconds), flush=True)
