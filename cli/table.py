"""`pdpdoa table build` and `pdpdoa table show`: save and describe a wrapped phase-difference pattern's table."""

import logging
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from pdpdoa.estimation import Table
from pdpdoa.estimation.arrays.line import LineArray
from pdpdoa.estimation.pdp.pattern import all_pairs, count_lines, neighbour_pairs

from .common import ConfigFile, FrequencyOption, load_array_model, output_file

log = logging.getLogger(__name__)


def build(
    config: ConfigFile,
    output: Annotated[Path, typer.Option("--output", "-o", help="The table file to write.", callback=output_file)],
    frequency_hz: FrequencyOption = None,
) -> None:
    """Precompute the table for a configuration's array."""
    table = Table.build(load_array_model(config, frequency_hz))
    table.save(output)
    _describe(table)


def show(file: Path) -> None:
    """Describe a table file."""
    _describe(Table.load(file))


def _describe(table: Table) -> None:
    geometry = table.geometry
    frequency = f"{geometry.frequency_hz / 1e6:.9g} MHz"
    if geometry.is_line:
        frequency += " and below"  # A lower frequency uses a part of the same table.
    facts = {
        "format version": table.version,
        "elements": geometry.elements,
        "positions_m": np.array(geometry.positions_m).tolist(),
        "fov_deg": list(geometry.fov_deg),
        "elevation_deg": list(geometry.elevation_deg) if geometry.elevation_deg else None,
        "frequency": frequency,
        "aperture": f"{geometry.aperture_wavelengths:.2f} wavelengths",
    }
    if isinstance(geometry, LineArray):
        facts["lines K, all pairs"] = f"{count_lines(geometry, all_pairs(geometry))} (as the paper counts)"
        facts["lines K, neighbours"] = f"{count_lines(geometry, neighbour_pairs(geometry))} (those that pdp uses)"
    else:
        facts["cells K"] = len(table.lines)
    facts["highest sidelobe"] = f"{geometry.highest_sidelobe:.3f}"
    for name, value in facts.items():
        if value is not None:
            print(f"{name + ':':21}{value}")
    if warning := geometry.ambiguity_warning():
        log.warning("%s", warning)
