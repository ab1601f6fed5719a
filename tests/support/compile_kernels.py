"""Compiles every kernel on all cores, so that no two tests compile the same one, and no live test waits."""

import importlib
import logging

from pdpdoa.common.simd.compiler_pool import prepare
from pdpdoa.common.simd.jit import kernels_of

MODULES = (
    "analysis.line_design",
    "drivers.sim.kernel",
    "drivers.soapy.reads",
    "estimation.pdp.line_kernel",
    "estimation.pdp.plane_kernel",
    "processing.pipeline",
)


if __name__ == "__main__":
    logging.disable()
    for module in MODULES:
        importlib.import_module(f"pdpdoa.{module}")
    prepare(*kernels_of("analysis", "common", "drivers", "dsp", "estimation"))
