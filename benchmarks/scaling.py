"""How the estimator's cost scales with the array, the batch, threads and memory layout, and each method's speed."""

import functools
import hashlib
import threading
import time
import tracemalloc
from collections.abc import Callable

import harness

import numpy as np
from estimator import snapshots

from pdpdoa.analysis.trials import PAPER_ARRAYS, estimator_for
from pdpdoa.estimation import METHODS
from pdpdoa.estimation.arrays.ideal import ideal_array
from pdpdoa.estimation.arrays.model import ArrayModel

#: At the arrays' frequency of 1 GHz.
WAVELENGTH_M = 0.299792458
#: The snapshots in each timed call when all methods are compared.
METHOD_SNAPSHOTS = 8192
#: The snapshots in each timed call when sizes of array are compared.
SIZE_SNAPSHOTS = 16_384


def random_array(elements: int, wavelengths: float) -> ArrayModel:
    """A line with an aperture of so many wavelengths, whose inner elements are placed at random."""
    inner = np.random.default_rng(elements).uniform(0, 1, elements - 2)
    return ideal_array(np.concatenate([[0, 1], inner]) * wavelengths * WAVELENGTH_M, 1e9)


def methods() -> None:
    print("r1-8, ns a snapshot (times pdp's) at 20 dB and 0 dB")
    geometry = PAPER_ARRAYS["r1-8"]
    batches = [snapshots(geometry, snr_db, METHOD_SNAPSHOTS) for snr_db in (20, 0)]
    jobs = [functools.partial(estimator_for(geometry, method, 1).estimate, iq) for method in METHODS for iq in batches]
    times_ns = np.reshape(harness.best_times_s(jobs, 3), (-1, 2)) * 1e9 / METHOD_SNAPSHOTS
    for method, row in zip(METHODS, times_ns, strict=True):
        cells = (f"{time_ns:8.0f} ({time_ns / pdp_ns:4.0f}×)" for time_ns, pdp_ns in zip(row, times_ns[0], strict=True))
        print(f"  {method:11}", *cells)


def sizes() -> None:
    print("random arrays, ns a snapshot at 20 dB and 0 dB")
    for elements, wavelengths in ((4, 20), (8, 20), (16, 20), (64, 20), (16, 5), (16, 100), (16, 500), (64, 500)):
        geometry = random_array(elements, wavelengths)
        estimate = estimator_for(geometry, threads=1).estimate
        jobs = [functools.partial(estimate, snapshots(geometry, snr_db, SIZE_SNAPSHOTS)) for snr_db in (20, 0)]
        times = (f"{1e9 * time_s / SIZE_SNAPSHOTS:7.0f}" for time_s in harness.best_times_s(jobs, 5))
        print(f"  {elements:2} elements, {wavelengths:3} wavelengths", *times)


def hash_once() -> None:
    """A control job that releases the GIL. It shows how much a second thread can gain on this machine."""
    digest = hashlib.sha512()
    data = bytes(500_000)
    for _ in range(100):
        digest.update(data)


def hash_twice() -> None:
    helper = threading.Thread(target=hash_once)
    helper.start()
    hash_once()
    helper.join()


def threads_and_batches() -> None:
    geometry = PAPER_ARRAYS["r2-8"]
    on_one_thread = estimator_for(geometry, threads=1).estimate
    on_two_threads = estimator_for(geometry, threads=2).estimate
    for snr_db in (20, 0):
        large = snapshots(geometry, snr_db, 4_000_000)
        tenths = [part.copy() for part in np.split(large, 10, axis=1)]
        jobs: list[Callable[[], object]] = [
            functools.partial(on_one_thread, large),
            functools.partial(on_two_threads, large),
            functools.partial(lambda parts: list(map(on_one_thread, parts)), tenths),
            hash_once,
            hash_twice,
        ]
        one_thread_s, two_threads_s, tenths_s, hash_once_s, hash_twice_s = np.array(harness.times_s(jobs, 21))
        print(f"r2-8 at {snr_db} dB, 4,000,000 snapshots: the median ratio of 21 rounds, and its quartiles")
        for name, ratios in (
            ("two threads over one", one_thread_s / two_threads_s),
            ("the same for threads that only hash", 2 * hash_once_s / hash_twice_s),
            ("time over that of 400,000", 10 * one_thread_s / tenths_s),
        ):
            median, lower, upper = np.percentile(ratios, [50, 25, 75])
            print(f"  {name}: {median:.2f} ({lower:.2f} to {upper:.2f})")


def conversions() -> None:
    """The cost of samples that have another type or memory layout than the kernels'."""
    geometry = PAPER_ARRAYS["r2-8"]
    estimate = estimator_for(geometry, threads=1).estimate
    iq = snapshots(geometry, 20)
    forms = iq, iq.astype(complex), np.asfortranarray(iq)
    native_s, double_s, interleaved_s = harness.best_times_s([functools.partial(estimate, form) for form in forms])
    print(
        f"against plain complex64: complex128 {double_s / native_s:.1f}×, interleaved {interleaved_s / native_s:.1f}×"
    )


def largest_table() -> None:
    tracemalloc.start()
    began_s = time.perf_counter()
    estimator_for(random_array(64, 500))
    took_s = time.perf_counter() - began_s
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    print(f"64 elements over 500 wavelengths: table and estimator built in {took_s:.2f} s and {peak_mb:.0f} MB")


if __name__ == "__main__":
    for benchmark in (methods, sizes, threads_and_batches, conversions, largest_table):
        benchmark()
