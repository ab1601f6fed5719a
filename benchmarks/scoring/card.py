"""Scores the `pdpdoa` that Python imports. Reads scenes' names from standard input, and prints a JSON line for each."""

import json
import logging
import sys
import time
import timeit
import zlib
from typing import Any

import harness

import numpy as np

from . import bands, recordings, scan, snapshots, windows
from .product import Product

signals = harness.test_support("signals")

_GROUPS = {"snapshots": snapshots, "windows": windows, "band": bands, "scan": scan, "recordings": recordings}
SCENES = {f"{group}: {name}": scene for group, module in _GROUPS.items() for name, scene in module.SCENES.items()}


def music_s() -> float:
    """The unit of cost: plain MUSIC in NumPy on 1,000 samples of five channels, with a scan of 360 angles."""
    positions_m = signals.circle(5, 0.35)
    steering = signals.steering(positions_m, np.arange(360))
    iq = signals.scene(np.random.default_rng(1), positions_m, 20, 1000)

    def music() -> None:
        noise_subspace = np.linalg.eigh(iq @ iq.conj().T)[1][:, :-1]
        np.sum(np.abs(noise_subspace.conj().T @ steering) ** 2, axis=0).argmin()

    return min(timeit.repeat(music, timer=time.process_time, number=100, repeat=5)) / 100


def score(name: str) -> dict[str, Any]:
    """A scene's seed depends on its name alone, so that adding one changes no other."""
    product = Product()
    tally = SCENES[name](np.random.default_rng(zlib.crc32(name.encode())), product)
    return tally.figures() | {"cost": product.cpu_s / tally.windows / music_s(), "remark": tally.remark}


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for line in sys.stdin:
        print(json.dumps(score(json.loads(line))), flush=True)
