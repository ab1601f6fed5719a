"""Writes the PNG figures of `pdpdoa evaluate`, `array check` and `calibrate`, with Matplotlib and without a screen."""

import io
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pdpdoa.calibration.file import Calibration
from pdpdoa.common.array_types import Floats
from pdpdoa.common.files import write_atomically
from pdpdoa.estimation.arrays.layout import ALL_ROUND_DEG, wrapped_deg
from pdpdoa.estimation.arrays.line import LineArray
from pdpdoa.estimation.arrays.measured import MeasuredArray
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.arrays.plane import PlaneArray
from pdpdoa.estimation.pdp.cells import Cells
from pdpdoa.estimation.pdp.pattern import Lines, neighbour_pairs

#: For the main subject of a figure.
BLUE = "#0b69c7"
#: For what it is compared with.
ORANGE = "#e8710a"
#: For bounds and guides.
GREY = "#777777"
#: The most panels side by side.
MAX_COLUMNS = 3
#: The most panels of a line's wrapped phase-difference pattern.
MAX_WPDP_PANELS = 6
#: With more channels than this, Matplotlib's colours repeat, so there is no legend.
MAX_LEGEND_CHANNELS = 10
#: An axis of references is cut at their widest gap only if that is this many times the gap across ±180°.
CUT_GAP_RATIO = 1.5
#: A measured response is drawn this far beyond its outermost references.
RESPONSE_MARGIN_DEG = 10

#: Methods that coincide, as pdp, mle and music do, get markers that show through one another.
STYLES: dict[str, dict[str, Any]] = {
    "pdp": {"color": BLUE, "linewidth": 2.4, "zorder": 3},
    "pdp-paper": {"color": ORANGE, "marker": "s"},
    "mle": {"color": "#111111", "marker": "o", "linestyle": "none", "fillstyle": "none", "markersize": 7, "zorder": 4},
    "music": {"color": "#111111", "marker": "+", "linestyle": "none", "zorder": 4},
    "mle-0.5deg": {"color": "#8d6e63", "linestyle": "-."},
    "2q-order": {"color": "#8e44ad", "marker": "v"},
    "two-step": {"color": "#2e9e4f", "marker": "^"},
    "em-esprit": {"color": "#d0417e", "marker": "d"},
    "crlb": {"color": GREY, "linestyle": "--"},
}


class CurvePoint(NamedTuple):
    """A method's RMSE or share of gross errors, on one array at one SNR."""

    array: str
    method: str
    snr_db: float
    value: float


def _panel_grid(panels: int) -> tuple[int, int]:
    """Its rows and columns."""
    columns = min(panels, MAX_COLUMNS)
    return math.ceil(panels / columns), columns


def _save(figure: Figure, path: Path) -> None:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    write_atomically(path, image.getvalue())


def plot_curves(path: Path, points: Sequence[CurvePoint], label: str) -> None:
    """A panel for each array, and in it a curve against SNR for each method."""
    arrays = list(dict.fromkeys(point.array for point in points))
    rows, columns = _panel_grid(len(arrays))
    figure = Figure(figsize=(max(4 * columns, 7.5), max(3.3 * rows, 5)), layout="constrained")
    handles = {}
    for index, array in enumerate(arrays):
        axes = figure.add_subplot(rows, columns, index + 1, title=array, yscale="log")
        axes.grid(alpha=0.25)
        for method, style in STYLES.items():
            curve = [point for point in points if point.array == array and point.method == method]
            if curve:
                snrs_db = [point.snr_db for point in curve]
                values = [point.value or np.nan for point in curve]  # A log scale has no place for zero.
                style = {"linewidth": 1, "markersize": 4} | style
                (handles[method],) = axes.plot(snrs_db, values, **style)
    figure.supxlabel("SNR per element, dB")
    figure.supylabel(label)
    figure.legend(handles.values(), handles, loc="outside right center", frameon=False)
    _save(figure, path)


def plot_pattern(path: Path, geometry: ArrayModel) -> None:
    """The beam pattern |a(θ₀)ᴴ a(θ)| / N, for a source in the middle of the field and for one near its edge."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.add_subplot(ylabel="Response", title="Beam pattern", ylim=(0, 1.05))
    low, high = geometry.fov_deg
    elevation_deg = geometry.middle_elevation_deg
    # A larger aperture has narrower lobes, and so needs more points.
    points = int(np.clip(high - low, 140, 360) * np.clip(geometry.aperture_wavelengths, 8, 250))
    angles_deg = np.linspace(low, high, points)
    steering = geometry.response(angles_deg, elevation_deg)
    for source_deg in ((low + high) / 2, high - (high - low) / 7):
        pattern = np.abs(geometry.response(source_deg, elevation_deg).conj() @ steering) / geometry.elements
        axes.plot(angles_deg, pattern, linewidth=1, label=f"source at {wrapped_deg(source_deg):.0f}°")
    axes.axhline(geometry.highest_sidelobe, color=GREY, linestyle="--", linewidth=1, label="highest sidelobe")
    _label_angles(axes)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    _save(figure, path)


def _label_angles(axes: Any) -> None:
    """A sector that crosses ±180° is drawn in one piece, and labelled as its bearings are."""
    axes.set_xlabel("Angle, degrees")
    axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 1.5, 3, 4.5, 6, 9, 10]))
    axes.xaxis.set_major_formatter(lambda angle_deg, _: f"{wrapped_deg(angle_deg) + 0:g}".replace("-", "−"))


def _unwrapped_deg(angles_deg: Floats) -> Floats:
    """The angles on an axis that begins after their widest gap, so that those across ±180° stay together."""
    sorted_deg = np.sort(angles_deg)
    gaps_deg = np.diff(sorted_deg, prepend=sorted_deg[-1] - 360)
    first_deg = sorted_deg[gaps_deg.argmax() if gaps_deg.max() > CUT_GAP_RATIO * gaps_deg[0] else 0]
    return first_deg + (angles_deg - first_deg) % 360


def _response_sigma_deg(model: MeasuredArray, angle_deg: float) -> float:
    """The standard deviation that the uncertainty of the measured response gives a bearing."""
    _, bearing_phase_variance = model.response_variances(model.direction(angle_deg))
    return model.errors_deg(bearing_phase_variance, angle_deg)[0]


def plot_response(path: Path, calibration: Calibration) -> None:
    """A measured response: each reference's leave-one-out error and residual, and each channel's phase."""
    assert calibration.response
    references = [reference for reference in calibration.references if reference.left_out_error_deg is not None]
    references_deg = _unwrapped_deg(np.array([reference.angle_deg for reference in references], float))
    plain_errors_deg = [reference.plain_error_deg for reference in references]
    left_out_errors_deg = [reference.left_out_error_deg for reference in references]
    residuals_deg = [reference.residual_deg for reference in references]

    array = PlaneArray(calibration.positions_m, calibration.response.frequency_hz, ALL_ROUND_DEG).widest()
    model = MeasuredArray.of(array, calibration.response.deviation())
    angles_deg = np.linspace(
        references_deg.min() - RESPONSE_MARGIN_DEG, references_deg.max() + RESPONSE_MARGIN_DEG, 500
    )
    if model.is_line:
        angles_deg = np.clip(angles_deg, -90, 90)
    sigma_deg = np.array([_response_sigma_deg(model, angle_deg) for angle_deg in angles_deg])

    figure = Figure(figsize=(9, 9), layout="constrained")
    errors, residuals, phases = figure.subplots(3, sharex=True, height_ratios=[3, 2, 3])
    errors.set(title="Each reference, left out of the fit", ylabel="Bearing error, degrees")
    errors.plot(references_deg, plain_errors_deg, "x", color=ORANGE, label="without the response")
    errors.plot(references_deg, left_out_errors_deg, "o", color=BLUE, markersize=4, label="with it")
    errors.set_ylim(1.3 * np.abs(errors.get_ylim()).max() * np.array([-1, 1]))
    errors.fill_between(angles_deg, -2 * sigma_deg, 2 * sigma_deg, color=BLUE, alpha=0.15, label="two sigmas in use")
    errors.legend(ncols=3, frameon=False)
    residuals.plot(references_deg, residuals_deg, "o", color=BLUE, markersize=4)
    residuals.set(ylabel="Residual, degrees rms of phase", ylim=(0, None))
    phases.plot(angles_deg, np.angle(model.deviation.spline(np.radians(angles_deg)), deg=True).T, linewidth=1)
    phases.set(title="The measured response", ylabel="Phase against the ideal, degrees")
    if model.elements <= MAX_LEGEND_CHANNELS:
        phases.legend([f"ch {channel}" for channel in calibration.valid_for.channels], ncols=5, frameon=False)
    for axes in figure.axes:
        axes.grid(alpha=0.25)
    _label_angles(phases)
    _save(figure, path)


def plot_cells(path: Path, geometry: ArrayModel, channels: Sequence[int]) -> None:
    """A plane's layout with the table's pairs, and each pair's wrapped phase against angle."""
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    layout, phases = figure.subplots(1, 2, width_ratios=[2, 3])
    cells = Cells.build(geometry)
    angles_deg = np.linspace(*geometry.fov_deg, 2000)
    steering = geometry.response(angles_deg, geometry.middle_elevation_deg)
    # An upright panel is drawn in x and z, and a flat array in x and y.
    vertical_axis = 2 if np.ptp(geometry.xyz[:, 2]) > np.ptp(geometry.xyz[:, 1]) else 1
    points = geometry.xyz[:, [0, vertical_axis]]
    for first, second in cells.pairs:
        (line,) = layout.plot(*points[[first, second]].T)
        psi = np.angle(steering[second] * steering[first].conj())
        psi[1:][np.abs(np.diff(psi)) > np.pi] = np.nan  # The curve is broken where it wraps.
        phases.plot(angles_deg, psi, color=line.get_color(), linewidth=1)
    layout.plot(*points.T, "ko")
    for channel, point in zip(channels, points, strict=True):
        layout.annotate(f"ch {channel}", point, xytext=(5, 5), textcoords="offset points")
    layout.set(
        aspect="equal",
        adjustable="datalim",
        title="Elements and pairs",
        xlabel="x, wavelengths",
        ylabel="xyz"[vertical_axis],
    )
    phases.set(title=f"Wrapped phase-difference pattern, K = {len(cells)}", ylabel="ψ, radians")
    _label_angles(phases)
    _save(figure, path)


def plot_wpdp(path: Path, geometry: LineArray, channels: Sequence[int]) -> None:
    """A line's wrapped phase-difference pattern, as in the paper's Fig. 1: a panel for each three elements in a row."""
    positions_m, sorted_channels = zip(*sorted(zip(geometry.positions_m, channels, strict=True)), strict=True)
    panels = max(min(len(positions_m) - 2, MAX_WPDP_PANELS), 1)
    rows, columns = _panel_grid(panels)
    figure = Figure(figsize=(max(4.2 * columns, 6.5), max(4.2 * rows, 5.5)), layout="constrained")
    for index in range(panels):
        axes = figure.add_subplot(rows, columns, index + 1, aspect="equal")
        subarray = LineArray(positions_m[index : index + 3], geometry.frequency_hz, geometry.fov_deg)
        _draw_wpdp_panel(axes, subarray, sorted_channels[index : index + 3])
    figure.suptitle("Wrapped phase-difference pattern, radians")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    _save(figure, path)


def _draw_wpdp_panel(axes: Any, geometry: LineArray, channels: Sequence[int]) -> None:
    """One pair's wrapped phase against the other's: ψ = 2π (d v − q), with v = sin θ / λ and q whole cycles."""
    lines = Lines.build(geometry, neighbour_pairs(geometry))
    pairs = [0, -1]  # Two elements have one pair, which is drawn against itself.
    d = lines.distances_m[pairs]
    cycles = lines.unwrapping_cycles()[:, pairs]
    ends_per_m = np.array(list(itertools.pairwise([lines.span_per_m[0], *lines.wrap_per_m, lines.span_per_m[1]])))
    segments = 2 * np.pi * (ends_per_m[:, :, None] * d - cycles[:, None, :])
    # A NaN after each segment lets one call draw them all, unjoined.
    vertices = np.concatenate([segments, np.full((len(segments), 1, 2), np.nan)], axis=1).reshape(-1, 2)
    axes.plot(*vertices.T, color=BLUE, linewidth=1.3, label="lines")
    axes.axline((0, 0), (d[1], -d[0]), color=GREY, linestyle="--", linewidth=1, label="projection hyperplane")
    points = 2 * np.pi * lines.projection_points_cycles()[:, pairs]
    axes.plot(*points.T, "o", color=ORANGE, markersize=4, label="projection points")
    for angle_deg in np.linspace(*geometry.fov_deg, 5):
        psi = np.angle(np.exp(2j * np.pi * d * np.sin(np.radians(angle_deg)) / geometry.wavelength_m))
        axes.plot(*psi, "k.")
        axes.annotate(f"{angle_deg:.0f}°", psi, xytext=(4, -9), textcoords="offset points", fontsize=8)
    axes.set(xlim=(-3.5, 3.5), ylim=(-3.5, 3.5), title=f"K = {len(lines)}")
    axes.set(
        xlabel=f"ψ, channels {channels[0]} and {channels[1]}", ylabel=f"ψ, channels {channels[-2]} and {channels[-1]}"
    )
