"""The daemon's load with the scan, on five channels at 2.4 MS/s.

To compare across machines, it is also given in units of SciPy's 4,096-point FFTs of the same stream.
"""

import argparse
import tempfile
from pathlib import Path

import harness

import numpy as np
from bands import IDEAL, cost

crowds = harness.test_support("crowds")
offline = harness.test_support("offline")
spectra = harness.test_support("spectra")

#: What the stream holds. See `source`.
KINDS = ("carriers", "mixed", "imperfect")


def source(signals: int, kind: str, folder: str) -> str:
    """The simulator's carriers, or a second of mixed signals on replay, perhaps with 5° and 0.5 dB of channel error."""
    if kind == "carriers":
        emitters = (
            f"{{ offset_hz = {offset_hz}, angle_deg = {23 * index % 360 - 180}, snr_db = -5 }}"
            for index, offset_hz in enumerate(np.linspace(-1e6, 1.03e6, signals))
        )
        return f"[source]\nemitter = [{', '.join(emitters)}]\n"
    rng = np.random.default_rng(1)
    iq = spectra.stream(rng, spectra.mixed(rng, signals), 1.0)
    if kind == "imperfect":
        iq = iq * crowds.channel_errors(rng, len(iq), 5, 0.5)[:, None]
    return f'[source]\npath = "{offline.write_sigmf(Path(folder, "mixed"), iq)}"\n'


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--signals", type=int, nargs="+", default=[16])
    parser.add_argument("--kinds", choices=KINDS, nargs="+", default=KINDS)
    parser.add_argument("--seconds", type=float, default=60)
    options = parser.parse_args()
    for count in options.signals:
        for kind in options.kinds:
            with tempfile.TemporaryDirectory() as scratch:
                print(count, kind, cost(f"{IDEAL}[scan]\n{source(count, kind, scratch)}", options.seconds), flush=True)
