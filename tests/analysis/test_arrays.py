import json
import tomllib

import numpy as np
import pytest

from pdpdoa.analysis.array_check import check_array
from pdpdoa.analysis.line_design import _log_lobe_probabilities, _log_union_bound, _move_element, design_line
from pdpdoa.analysis.plane_design import Requirements, design_circle, design_layout
from pdpdoa.analysis.trials import PAPER_ARRAYS
from pdpdoa.estimation import Estimator, InputError
from pdpdoa.estimation.arrays.ideal import ideal_array

from support.offline import ARRAY_TOML
from support.running import run
from support.signals import (
    ARRAYS,
    HALF_WAVE_M,
    PLANES,
    apart_deg,
    bound_deg,
    bound_u,
    circle,
    noise,
    rms,
    snapshots,
    steering,
)


def gross_share(rng, positions_m, snr_db):
    true_deg = rng.uniform(-65, 65, 100_000)
    found_deg = Estimator(positions_m, 1e9).estimate(snapshots(rng, positions_m, true_deg, snr_db)).angle_deg
    return np.mean(
        np.abs(np.sin(np.radians(found_deg)) - np.sin(np.radians(true_deg))) > 6 * bound_u(positions_m, snr_db)
    )


def test_the_report_agrees_with_simulation(tmp_path, rng):
    (tmp_path / "c.toml").write_text(ARRAY_TOML + "[source]\nfrequency_hz = 1e9")
    report = json.loads(run("array", "check", "-c", tmp_path / "c.toml", "--format", "json", "-o", tmp_path).stdout)
    assert (report["lines"], report["ambiguous"]) == (41, False)
    assert report["highest_sidelobe"] == pytest.approx(0.768, abs=1e-3)
    positions_m = ARRAYS["r2-5"]
    assert gross_share(rng, positions_m, report["threshold_snr_db"]) == pytest.approx(0.01, abs=0.003)
    estimate, errors = Estimator(positions_m, 1e9).estimate, rng.standard_normal((5, 5000))
    by_phase = estimate(np.exp(1j * np.radians(errors))).angle_deg.std()
    by_position = estimate(
        steering(positions_m, 45) * steering(1e-3 * errors.ravel(), 45).reshape(5, -1)
    ).angle_deg.std()
    assert report["phase_sensitivity_deg_per_deg"] == pytest.approx(by_phase, rel=0.05)
    assert report["position_sensitivity_deg_per_mm"] == pytest.approx(by_position, rel=0.05)
    assert all((tmp_path / name).stat().st_size > 10_000 for name in ("wpdp.png", "beam-pattern.png"))
    assert "Good." in run("array", "check", "-c", tmp_path / "c.toml").stdout


def test_verdicts_and_the_distance_between_projection_points():
    assert check_array(PAPER_ARRAYS["r1-3"], 10).verdict.startswith("Fragile")
    wide = check_array(ideal_array(np.arange(4) * 2 * HALF_WAVE_M, 1e9), 10)
    assert (wide.verdict[:8], wide.unambiguous_fov_deg, wide.threshold_snr_db) == ("Unusable", (-29.9, 29.9), None)
    # In the paper's Fig. 1, the nearest lines differ by one wrap of each pair.
    figure_1 = check_array(ideal_array(np.array([0, 2.3, 5.18]) * HALF_WAVE_M, 1e9), 10)
    assert figure_1.projection_distance_neighbours_rad == pytest.approx(2 * np.pi * 0.58 / np.hypot(2.3, 2.88))


def test_the_designed_array_halves_the_gross_errors_of_r2_5(rng):
    rival_m, spacing_m = ARRAYS["r2-5"], 0.4 * HALF_WAVE_M
    options = ["--elements", 5, "--aperture-m", rival_m[-1], "--frequency-hz", 1e9, "--min-spacing-m", spacing_m]
    printed = run("array", "design", *options, "--snr-db", 5, "--fov-deg", -70, 70).stdout
    positions_m = np.array(tomllib.loads(printed)["array"]["positions_m"])
    assert (positions_m.size, np.ptp(positions_m)) == (5, rival_m[-1])
    assert np.diff(positions_m).min() >= spacing_m
    assert gross_share(rng, positions_m, 5) <= 0.5 * gross_share(rng, rival_m, 5)
    assert bound_u(positions_m, 5) <= 1.15 * bound_u(rival_m, 5)


def test_a_spacing_that_leaves_no_choice_or_no_room():
    assert design_line(4, 0.3, 1e9, 0.1, 5, (-70, 70)).geometry.positions_m == pytest.approx([0, 0.1, 0.2, 0.3])
    with pytest.raises(InputError, match=r"--min-spacing-m must be from 0 to 0\.1 "):
        design_line(4, 0.3, 1e9, 0.11, 5, (-70, 70))


def test_the_search_kernels_against_numpy(rng):
    geometry, log_probabilities = PAPER_ARRAYS["r2-5"], _log_lobe_probabilities(16)
    a, b = noise(rng, 2, 400_000)
    assert np.exp(log_probabilities[768]) == pytest.approx(
        np.mean(abs(0.75 * (4 + a) + 0.4375**0.5 * b) > abs(4 + a)), rel=0.05
    )

    offsets_u, step_u = np.linspace(0, 1.88, 400, retstep=True)
    pattern, moved = geometry.steering(offsets_u).sum(axis=0), np.empty(400, complex)
    _move_element(pattern, geometry.r[2], 1.5, step_u, moved)
    np.testing.assert_allclose(
        moved, pattern - geometry.steering(offsets_u)[2] + np.exp(1.5j * np.pi * offsets_u), atol=1e-9
    )
    places_u, heights = geometry.sidelobes(1.88)
    plain = np.maximum(2 * (1 - places_u / 1.88), 0.05) @ np.exp(
        np.interp(heights * 1024, np.arange(1026), log_probabilities)
    )
    assert np.exp(_log_union_bound(pattern, log_probabilities)) == pytest.approx(plain, rel=0.02)


def test_the_report_of_a_circle_agrees_with_simulation(tmp_path, rng):
    positions_m = PLANES["5 at 1.25"]
    (tmp_path / "c.toml").write_text(f"[array]\npositions_m = {positions_m.tolist()}\n[source]\nfrequency_hz = 1e9")
    report = json.loads(run("array", "check", "-c", tmp_path / "c.toml", "--format", "json", "-o", tmp_path).stdout)
    assert (report["lines"], report["ambiguous"]) == (None, False)
    assert report["bound_deg"] == pytest.approx(bound_deg(positions_m, 0, 10))
    errors_deg = circle_errors_deg(rng, positions_m, report["threshold_snr_db"])
    assert np.mean(np.abs(errors_deg) > 10) == pytest.approx(0.01, abs=0.003)
    assert all((tmp_path / name).stat().st_size > 10_000 for name in ("wpdp.png", "beam-pattern.png"))


def circle_errors_deg(rng, positions_m, snr_db):
    true_deg = rng.uniform(-180, 180, 100_000)
    found = Estimator(positions_m, 1e9).estimate(snapshots(rng, positions_m, true_deg, snr_db))
    return apart_deg(found.angle_deg, true_deg)


def test_the_designed_circle_beats_a_smaller_and_a_larger_one_over_its_range(rng):
    options = ["--shape", "circle", "--elements", 5, "--frequency-hz", 1e9, "--lowest-frequency-hz", 0.5e9]
    found = tomllib.loads(run("array", "design", *options).stdout)["array"]["circle"]

    def worst_deg(radius):
        return max(rms(circle_errors_deg(rng, circle(5, radius * share), 5)) for share in (0.5, 0.7, 1))

    radius = found["radius_m"] / (2 * HALF_WAVE_M)
    assert worst_deg(radius) < min(worst_deg(0.75 * radius), worst_deg(1.3 * radius))


def test_a_free_layout_keeps_its_limits_and_beats_the_circle(rng):
    required = Requirements(6, 1e9, 1e9, 15, aperture_m=1.0, min_spacing_m=0.1)
    positions_m = np.array(design_layout(required, lambda steps: None).geometry.positions_m)
    apart_m = np.linalg.norm(positions_m[:, None] - positions_m, axis=2)[np.triu_indices(6, 1)]
    assert 0.1 <= apart_m.min() <= apart_m.max() <= 1.0
    rival_m = np.array(design_circle(required).geometry.positions_m)
    assert rms(circle_errors_deg(rng, positions_m, 15)) < 0.8 * rms(circle_errors_deg(rng, rival_m, 15))
