"""The kernels that must be ready before a source opens, since compiling them later would cost samples."""

import importlib

from pdpdoa.common.simd.jit import Function, kernels_of
from pdpdoa.drivers.settings import SimSettings, SourceSettings


def input_kernels(source: SourceSettings) -> list[Function]:
    """The kernels of a source that has been made, and those that condition its samples."""
    importlib.import_module("pdpdoa.dsp.conditioning")
    wanted = {
        "drivers.sim": source.kind == "sim",
        "dsp.bands.delays": isinstance(source, SimSettings) and bool(source.delay_error_samples),
        "drivers.soapy": source.kind == "soapy",
        "dsp.conditioning.peak": True,
        "dsp.conditioning._subtract_dc": source.remove_dc,
    }
    return kernels_of(*(name for name, is_wanted in wanted.items() if is_wanted))
