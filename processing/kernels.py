"""Which kernels a configuration can need. The daemon compiles those before it opens its source, and no others."""

import importlib

from pdpdoa.common.simd.jit import Function, kernels_of
from pdpdoa.config.schema import Config
from pdpdoa.config.stored import Stored
from pdpdoa.estimation.arrays.layout import is_line
from pdpdoa.estimation.pdp.method import kernel_for

_SOLVER = ("steering", "lobes", "plane_wave", "ambiguity", "spread")


def kernels_for(config: Config, stored: Stored) -> list[Function]:
    settings, bands = config.estimator, bool(config.bands)
    snapshots, is_pdp = bands and config.publish.snapshots, settings.method == "pdp"
    importlib.import_module(".pipeline", __package__)  # It imports every kernel but the source's.
    wanted = {
        ("common.simd.linear", "dsp.decomposition", "dsp.channel_noise"): True,
        tuple(f"estimation.windows.{name}" for name in _SOLVER): True,
        ("estimation.windows.waves",): settings.max_sources > 1 and (is_pdp or bool(config.scan)),
        ("dsp.window", "dsp.impulses", "dsp.squelch"): bands,
        ("dsp.bands.transform",): bool(config.band),
        ("dsp.bands.delays",): bands and bool(stored.calibration.measured),  # Any file may be given delays.
        ("dsp.bursts",): bands and settings.bursts,
        ("dsp.scan",): bool(config.scan),
        ("dsp.conditioning._power_dbfs", "estimation.snapshot_ambiguity"): snapshots,
    }
    kernels = kernels_of(*(name for names, is_wanted in wanted.items() if is_wanted for name in names))
    for is_measured in set(stored.calibration.measured or [False]) if snapshots and is_pdp else ():
        kernels.append(kernel_for(is_line(config.array.positions_m), bool(config.array.elevation_deg), is_measured))
    return kernels
