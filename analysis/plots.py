"""Figures, drawn without a screen."""

import io
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pdpdoa.calibration.file import Calibration
from pdpdoa.common.files import write_atomically
from pdpdoa.estimation.arrays.layout import ALL_ROUND_DEG, wrapped_deg
from pdpdoa.estimation.arrays.line import LineArray
from pdpdoa.estimation.arrays.measured import MeasuredArray
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.arrays.plane import PlaneArray
from pdpdoa.estimation.pdp.cells import Cells
from pdpdoa.estimation.pdp.pattern import Lines, neighbour_pairs

#: Methods that coincide, as pdp, mle and music do, get markers that show through one another.
STYLES: dict[str, dict[str, Any]] = {
    "pdp": {"color": "#0b69c7", "linewidth": 2.4, "zorder": 3},
    "pdp-paper": {"color": "#e8710a", "marker": "s"},
    "mle": {"color": "#111111", "marker": "o", "linestyle": "none", "fillstyle": "none", "markersize": 7, "zorder": 4},
    "music": {"color": "#111111", "marker": "+", "linestyle": "none", "zorder": 4},
    "mle-0.5deg": {"color": "#8d6e63", "linestyle": "-."},
    "2q-order": {"color": "#8e44ad", "marker": "v"},
    "two-step": {"color": "#2e9e4f", "marker": "^"},
    "em-esprit": {"color": "#d0417e", "marker": "d"},
    "crlb": {"color": "#777777", "linestyle": "--"},
}


def _save(figure: Figure, path: Path) -> None:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    write_atomically(path, image.getvalue())


def plot_curves(path: Path, rows: Sequence[tuple[str, str, float, float]], label: str) -> None:
    """A panel for each array, and in it a curve against SNR for each method."""
    arrays = list(dict.fromkeys(row[0] for row in rows))
    columns = min(len(arrays), 3)
    lines = -(-len(arrays) // columns)
    figure = Figure(figsize=(max(4 * columns, 7.5), max(3.3 * lines, 5)), layout="constrained")
    handles = {}
    for index, array in enumerate(arrays):
        axes = figure.add_subplot(lines, columns, index + 1, title=array, yscale="log")
        axes.grid(alpha=0.25)
        for method, style in STYLES.items():
            # A log scale has no place for "none at all".
            points = [(snr_db, value or np.nan) for *names, snr_db, value in rows if names == [array, method]]
            if points:
                style = {"linewidth": 1, "markersize": 4} | style
                (handles[method],) = axes.plot(*np.transpose(points), **style)
    figure.supxlabel("SNR per element, dB")
    figure.supylabel(label)
    figure.legend(handles.values(), handles, loc="outside right center", frameon=False)
    _save(figure, path)


def plot_pattern(path: Path, geometry: ArrayModel) -> None:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.add_subplot(ylabel="Response", title="Beam pattern", ylim=(0, 1.05))
    (low, high), elevation_deg = geometry.fov_deg, geometry.middle_elevation_deg
    angles_deg = np.linspace(
        low, high, int(np.clip(high - low, 140, 360) * np.clip(geometry.aperture_wavelengths, 8, 250))
    )
    waves = geometry.response(angles_deg, elevation_deg)
    for source_deg in ((low + high) / 2, high - (high - low) / 7):
        pattern = np.abs(geometry.response(source_deg, elevation_deg).conj() @ waves) / geometry.elements
        axes.plot(angles_deg, pattern, linewidth=1, label=f"source at {wrapped_deg(source_deg):.0f}°")
    axes.axhline(geometry.highest_sidelobe, color="#777777", linestyle="--", linewidth=1, label="highest sidelobe")
    _label_angles(axes)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    _save(figure, path)


def _label_angles(axes: Any) -> None:
    """A sector that crosses ±180° is drawn in one piece, and labelled as its bearings are."""
    axes.set_xlabel("Angle, degrees")
    axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 1.5, 3, 4.5, 6, 9, 10]))
    axes.xaxis.set_major_formatter(lambda angle_deg, _: f"{wrapped_deg(angle_deg) + 0:g}".replace("-", "−"))


def plot_response(path: Path, calibration: Calibration) -> None:
    """What a measured response leaves at each reference, and the response itself."""
    assert calibration.response
    used = [reference for reference in calibration.references if reference.left_out_error_deg is not None]
    stated_deg = np.sort([reference.angle_deg for reference in used]).astype(float)
    # Begin after the widest gap, so that references across ±180° stay together.
    gaps_deg = np.diff(stated_deg, prepend=stated_deg[-1] - 360)
    first_deg = stated_deg[gaps_deg.argmax() if gaps_deg.max() > 1.5 * gaps_deg[0] else 0]
    own_deg = first_deg + (np.array([reference.angle_deg for reference in used], float) - first_deg) % 360
    angles_deg = np.linspace(first_deg - 10, own_deg.max() + 10, 500)
    array = PlaneArray(calibration.positions_m, calibration.response.frequency_hz, ALL_ROUND_DEG).widest()
    model = MeasuredArray.of(array, calibration.response.deviation())
    angles_deg = np.clip(angles_deg, -90, 90) if model.is_line else angles_deg
    sigma_deg = np.array([model.errors_deg(model.response_variances(model.direction(a))[1], a)[0] for a in angles_deg])

    figure = Figure(figsize=(9, 9), layout="constrained")
    errors, residuals, phases = figure.subplots(3, sharex=True, height_ratios=[3, 2, 3])
    errors.set(title="Each reference, left out of the fit", ylabel="Bearing error, degrees")
    errors.plot(own_deg, [r.plain_error_deg for r in used], "x", color="#e8710a", label="without the response")
    errors.plot(own_deg, [r.left_out_error_deg for r in used], "o", color="#0b69c7", markersize=4, label="with it")
    errors.set_ylim(1.3 * np.abs(errors.get_ylim()).max() * np.array([-1, 1]))
    errors.fill_between(
        angles_deg, -2 * sigma_deg, 2 * sigma_deg, color="#0b69c7", alpha=0.15, label="two sigmas in use"
    )
    errors.legend(ncols=3, frameon=False)
    residuals.plot(own_deg, [r.residual_deg for r in used], "o", color="#0b69c7", markersize=4)
    residuals.set(ylabel="Residual, degrees rms of phase", ylim=(0, None))
    phases.plot(angles_deg, np.angle(model.deviation.spline(np.radians(angles_deg)), deg=True).T, linewidth=1)
    phases.set(title="The measured response", ylabel="Phase against the ideal, degrees")
    if model.elements <= 10:
        phases.legend([f"ch {channel}" for channel in calibration.valid_for.channels], ncols=5, frameon=False)
    for axes in figure.axes:
        axes.grid(alpha=0.25)
    _label_angles(phases)
    _save(figure, path)


def plot_cells(path: Path, geometry: ArrayModel, channels: Sequence[int]) -> None:
    """A plane's layout with the table's pairs, and each pair's wrapped phase against angle."""
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    layout, phases = figure.subplots(1, 2, width_ratios=[2, 3])
    cells, angles_deg = Cells.build(geometry), np.linspace(*geometry.fov_deg, 2000)
    upward = 2 if np.ptp(geometry.xyz[:, 2]) > np.ptp(geometry.xyz[:, 1]) else 1
    points, waves = geometry.xyz[:, [0, upward]], geometry.response(angles_deg, geometry.middle_elevation_deg)
    for first, second in cells.pairs:
        (line,) = layout.plot(*points[[first, second]].T)
        psi = np.angle(waves[second] * waves[first].conj())
        psi[1:][np.abs(np.diff(psi)) > np.pi] = np.nan
        phases.plot(angles_deg, psi, color=line.get_color(), linewidth=1)
    layout.plot(*points.T, "ko")
    for channel, point in zip(channels, points, strict=True):
        layout.annotate(f"ch {channel}", point, xytext=(5, 5), textcoords="offset points")
    layout.set(
        aspect="equal", adjustable="datalim", title="Elements and pairs", xlabel="x, wavelengths", ylabel="xyz"[upward]
    )
    phases.set(title=f"Wrapped phase-difference pattern, K = {len(cells)}", ylabel="ψ, radians")
    _label_angles(phases)
    _save(figure, path)


def plot_wpdp(path: Path, geometry: LineArray, channels: Sequence[int]) -> None:
    """As the paper's Fig. 1. With more than three elements, a panel for each three in a row, up to six."""
    along_m, in_turn = zip(*sorted(zip(geometry.positions_m, channels, strict=True)), strict=True)
    groups = [along_m[first : first + 3] for first in range(max(min(len(along_m) - 2, 6), 1))]
    columns = min(len(groups), 3)
    lines = -(-len(groups) // columns)
    figure = Figure(figsize=(max(4.2 * columns, 6.5), max(4.2 * lines, 5.5)), layout="constrained")
    for index, group in enumerate(groups):
        axes = figure.add_subplot(lines, columns, index + 1, aspect="equal")
        _draw_lines(axes, LineArray(tuple(group), geometry.frequency_hz, geometry.fov_deg), in_turn[index : index + 3])
    figure.suptitle("Wrapped phase-difference pattern, radians")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    _save(figure, path)


def _draw_lines(axes: Any, geometry: LineArray, channels: Sequence[int]) -> None:
    lines = Lines.build(geometry, neighbour_pairs(geometry))
    pair = [0, -1]  # Two elements have one pair, which is drawn against itself.
    d, turns = lines.distances_m[pair], lines.unwrapping_turns()[:, pair]
    ends = np.array(list(itertools.pairwise([lines.span_per_m[0], *lines.wrap_per_m, lines.span_per_m[1]])))
    segments = 2 * np.pi * (ends[:, :, None] * d - turns[:, None, :])
    broken = np.concatenate([segments, np.full((len(segments), 1, 2), np.nan)], axis=1).reshape(-1, 2)
    axes.plot(*broken.T, color="#0b69c7", linewidth=1.3, label="lines")
    axes.axline((0, 0), (d[1], -d[0]), color="#777777", linestyle="--", linewidth=1, label="projection hyperplane")
    points = 2 * np.pi * lines.projection_points_turns()[:, pair]
    axes.plot(*points.T, "o", color="#e8710a", markersize=4, label="projection points")
    for angle_deg in np.linspace(*geometry.fov_deg, 5):
        place = np.angle(np.exp(2j * np.pi * d * np.sin(np.radians(angle_deg)) / geometry.wavelength_m))
        axes.plot(*place, "k.")
        axes.annotate(f"{angle_deg:.0f}°", place, xytext=(4, -9), textcoords="offset points", fontsize=8)
    axes.set(xlim=(-3.5, 3.5), ylim=(-3.5, 3.5), title=f"K = {len(lines)}")
    axes.set(
        xlabel=f"ψ, channels {channels[0]} and {channels[1]}", ylabel=f"ψ, channels {channels[-2]} and {channels[-1]}"
    )
