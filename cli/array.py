"""`pdpdoa array check` and `pdpdoa array design`: their options and printed reports. `analysis` does the work."""

import dataclasses
import enum
import json
import logging
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pdpdoa.common.errors import InputError
from pdpdoa.estimation.arrays.layout import Range
from pdpdoa.estimation.arrays.line import LineArray
from pdpdoa.estimation.arrays.model import ArrayModel

from .common import (
    ConfigFile,
    FrequencyOption,
    carrier_hertz,
    hertz_option,
    load,
    load_array_model,
    output_folder,
    progress,
)

if TYPE_CHECKING:
    from pdpdoa.analysis.array_check import Report
    from pdpdoa.analysis.plane_design import Requirements

log = logging.getLogger(__name__)

#: The lowest that --snr-db accepts.
MIN_SNR_DB = -30
#: The highest that it accepts.
MAX_SNR_DB = 80


def _checked_snr_db(snr_db: float) -> float:
    if not MIN_SNR_DB <= snr_db <= MAX_SNR_DB:
        raise InputError(f"--snr-db must be from {MIN_SNR_DB} to {MAX_SNR_DB}, not {snr_db:g}")
    return snr_db


SnrOption = Annotated[float, typer.Option(help="Per element, in one snapshot.", callback=_checked_snr_db)]


class ReportFormat(enum.StrEnum):
    text = "text"
    json = "json"


def check(
    config: ConfigFile,
    report_format: Annotated[ReportFormat, typer.Option("--format")] = ReportFormat.text,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A folder for two plots.", callback=output_folder)
    ] = None,
    frequency_hz: FrequencyOption = None,
    snr_db: SnrOption = 10,
) -> None:
    """Judge a layout: its accuracy, its ambiguity, and the errors that it tolerates."""
    geometry = load_array_model(config, frequency_hz)
    from pdpdoa.analysis.array_check import check_array

    report = check_array(geometry, snr_db)
    print(json.dumps(dataclasses.asdict(report)) if report_format is ReportFormat.json else _as_text(report))
    if output:
        from pdpdoa.analysis.plots import plot_cells, plot_pattern, plot_wpdp

        output.mkdir(parents=True, exist_ok=True)
        channels = load(config).array.rows
        if isinstance(geometry, LineArray):
            plot_wpdp(output / "wpdp.png", geometry, channels)
        else:
            plot_cells(output / "wpdp.png", geometry, channels)
        plot_pattern(output / "beam-pattern.png", geometry)


def _figure_or_none(value: float | None, unit: str) -> str:
    return "none" if value is None else f"{value:.3g}{unit}"


def _as_text(report: "Report") -> str:
    facts = {
        "array": f"{report.elements} elements over {report.aperture_wavelengths:.2f} wavelengths",
        "frequency": f"{report.frequency_hz / 1e6:.9g} MHz",
        "highest sidelobe": f"{report.highest_sidelobe:.3f}",
    }
    if report.unambiguous_fov_deg:
        all_pairs_distance = _figure_or_none(report.projection_distance_rad, " rad")
        neighbours_distance = _figure_or_none(report.projection_distance_neighbours_rad, " rad")
        low_deg, high_deg = report.unambiguous_fov_deg
        facts["lines K"] = f"{report.lines} with all pairs, {report.lines_neighbours} with neighbours"
        facts["nearest projection points"] = (
            f"{all_pairs_distance} with all pairs, {neighbours_distance} with neighbours"
        )
        facts["unambiguous field"] = f"{low_deg:g}° to {high_deg:g}°"
    else:
        facts["cells K"] = f"{report.cells}"
    bound = f"{report.bound_deg:.3g}°"
    if report.elevation_bound_deg:
        bound += f" ({report.elevation_bound_deg:.3g}° in elevation)"
    at_angle = "" if report.cells else " at 45°"  # Only a plane has cells.
    facts |= {
        f"bound at {report.snr_db:g} dB": f"{bound} for one snapshot, in the middle of the field",
        f"gross errors at {report.snr_db:g} dB": f"{report.gross_share:.2%}",
        "SNR for under 1 % of them": _figure_or_none(report.threshold_snr_db, " dB"),
        "phase error for under 1 %": _figure_or_none(report.tolerated_phase_error_deg, "° rms"),
        "1° rms of phase error": f"moves a bearing by {report.phase_sensitivity_deg_per_deg:.3g}°",
        "1 mm rms of position error": f"moves a bearing{at_angle} by {report.position_sensitivity_deg_per_mm:.3g}°",
    }
    lines = [f"{name + ':':29}{value}" for name, value in facts.items()]
    return "\n".join([textwrap.fill(report.verdict, 100), "", *lines])


class Shape(enum.StrEnum):
    line = "line"
    circle = "circle"
    plane = "plane"


def design(
    elements: Annotated[int, typer.Option()],
    frequency_hz: Annotated[float, hertz_option(carrier_hertz, "The highest that you will use.")],
    shape: Annotated[Shape, typer.Option(help="A plane is any layout on the ground.")] = Shape.line,
    aperture_m: Annotated[float | None, typer.Option(help="A line's length, or the most room that there is.")] = None,
    lowest_frequency_hz: Annotated[float | None, hertz_option(carrier_hertz, "For a circle or a plane.")] = None,
    min_spacing_m: Annotated[float | None, typer.Option(help="Default: a fifth of a wavelength.")] = None,
    snr_db: SnrOption = 5,
    fov_deg: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LO HI", help="Default: ±70 for a line, or else all round.")
    ] = None,
) -> None:
    """Search for the best layout, and print it as an [array] section."""
    if shape is Shape.line:
        if aperture_m is None:
            raise InputError("--aperture-m: a line needs its length; for a circle, pass --shape circle")
        geometry = _design_line(elements, aperture_m, frequency_hz, min_spacing_m, snr_db, fov_deg)
    else:
        from pdpdoa.analysis.plane_design import Requirements

        required = Requirements(
            elements=elements,
            lowest_hz=frequency_hz if lowest_frequency_hz is None else lowest_frequency_hz,
            highest_hz=frequency_hz,
            snr_db=snr_db,
            fov_deg=fov_deg,
            aperture_m=aperture_m,
            min_spacing_m=min_spacing_m,
        )
        geometry = _design_plane(shape, required)
    if not geometry.is_all_round:
        print(f"fov_deg = {list(geometry.fov_deg)}")
    if warning := geometry.ambiguity_warning():
        log.warning("%s", warning)


def _design_line(
    elements: int,
    aperture_m: float,
    frequency_hz: float,
    min_spacing_m: float | None,
    snr_db: float,
    fov_deg: Range | None,
) -> ArrayModel:
    """Search for a line, and print its section."""
    from pdpdoa.analysis.line_design import PROGRESS_STEPS, design_line

    with progress("searching", PROGRESS_STEPS, in_logs=False) as advance:
        found = design_line(elements, aperture_m, frequency_hz, min_spacing_m, snr_db, fov_deg, advance)
    geometry = found.geometry
    print(
        f"# At {frequency_hz / 1e6:.9g} MHz and {snr_db:g} dB: {found.gross_share:.2%} gross errors in "
        f"{found.trials:,} snapshots,\n# a bound of {geometry.bound_deg(0, snr_db):.3g}° at broadside, "
        f"and a highest sidelobe of {geometry.highest_sidelobe:.3f}.\n"
        f"[array]\npositions_m = {list(geometry.positions_m)}"
    )
    return geometry


def _design_plane(shape: Shape, required: "Requirements") -> ArrayModel:
    """Search for a circle or a free layout, and print its section."""
    from pdpdoa.analysis.plane_design import PROGRESS_STEPS, design_circle, design_layout

    with progress("searching", PROGRESS_STEPS, in_logs=False) as advance:
        found = design_circle(required) if shape is Shape.circle else design_layout(required, advance)
    geometry = found.geometry
    span = " to ".join(f"{hertz / 1e6:.9g}" for hertz in sorted({required.lowest_hz, required.highest_hz}))
    print(
        f"# At {span} MHz and {required.snr_db:g} dB, one snapshot is within {found.error_deg:.3g}° rms, wrong lobes "
        f"included.\n# The array is {geometry.aperture_wavelengths:.2f} wavelengths across at the highest frequency, "
        f"where its highest sidelobe is {geometry.highest_sidelobe:.3f}.\n[array]"
    )
    if found.radius_m:
        print(f"circle = {{ elements = {required.elements}, radius_m = {found.radius_m} }}")
    else:
        print(f"positions_m = {[list(point) for point in geometry.positions_m]}")
    return geometry
