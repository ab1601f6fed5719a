"""Compiles every kernel on two cores, so that no two tests compile the same one, and no live test waits."""

import logging
import multiprocessing

import pdpdoa.analysis.line_design
import pdpdoa.drivers.sim.kernel
import pdpdoa.drivers.soapy.reads
import pdpdoa.processing.pipeline  # noqa: F401
from pdpdoa.common.simd import jit
from pdpdoa.estimation.pdp.method import kernel_for


def prepare(index):
    jit._KERNELS[index].prepare()


if __name__ == "__main__":
    logging.disable()
    for is_line, has_elevation in ((True, False), (False, False), (False, True)):
        kernel_for(is_line, has_elevation, False)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        pool.map(prepare, range(len(jit._KERNELS))[::-1], chunksize=1)  # The slowest were imported last.
