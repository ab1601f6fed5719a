"""A measured response: what it gains, and whether it knows its own limits."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from pdpdoa.calibration.file import Calibration
from pdpdoa.calibration.fit import fit
from pdpdoa.calibration.reference import measure
from pdpdoa.calibration.schedule import read_schedule
from pdpdoa.drivers.source import Tuning
from pdpdoa.estimation import InputError
from pdpdoa.estimation.arrays.ideal import ideal_array
from pdpdoa.estimation.arrays.measured import MeasuredArray
from pdpdoa.estimation.estimator import ModelEstimator
from pdpdoa.service.acquisition.references import from_recording, from_schedule

from support.crowds import crowd, found_and_covered, spaced_deg
from support.offline import RATE_HZ, Bench, bearings_of, estimate, make_config, windows
from support.signals import (
    ARRAYS,
    HALF_WAVE_M,
    PLANES,
    apart_deg,
    brute_force_deg,
    coupling,
    noise,
    rms,
    scene,
    steering,
    tone,
)

KRAKEN_M = PLANES["5 at 0.35"]
ALL_ROUND_DEG = np.arange(-180, 180, 15.0)
SAMPLES = 1000
SAMPLE_FILES = Path(__file__).parents[1] / "samples"


class Antennas:
    """Coupled, and behind channels with gains of their own."""

    def __init__(self, rng, positions_m, level_db=-15):
        gains = 10 ** rng.uniform(-0.1, 0.1, len(positions_m)) * np.exp(2j * np.pi * rng.random(len(positions_m)))
        self.rng, self.positions_m = rng, positions_m
        self.mixing = gains[:, None] * coupling(positions_m, level_db, rng)

    def hear(self, angles_deg, snr_db=25, elevation_deg=0, offset=0.001):
        """`SAMPLES` from each angle."""
        waves = self.mixing @ steering(self.positions_m, angles_deg, elevation_deg=elevation_deg)
        iq = np.repeat(waves, SAMPLES, axis=1) * tone(waves.shape[1] * SAMPLES, offset)
        return (0.1 * (iq + noise(self.rng, *iq.shape) * 10 ** (-snr_db / 20))).astype(np.complex64)

    def calibrate(self, folder, angles_deg, fit_response=True, stated_deg=None, stated_m=None, **options):
        """What is stated may differ from the truth."""
        positions_m = make_config(self.positions_m if stated_m is None else stated_m).array.positions_m
        references = [
            measure(f"at {a}", float(stated), self.hear(a), Tuning(1e9, RATE_HZ), positions_m)
            for a, stated in zip(angles_deg, angles_deg if stated_deg is None else stated_deg, strict=True)
        ]
        result = fit(references, positions_m, range(len(positions_m)), fit_response=fit_response, **options)
        result.calibration.save(folder / "cal.json")
        self.section, self.notes = {"file": str(folder / "cal.json")}, " ".join(result.notes)
        return result.calibration

    def read(self, iq, **sections):
        return windows(iq, SAMPLES, self.positions_m, calibration=self.section, **sections)


def is_poor(bench):
    return np.array(["poor_fit" in bearing["flags"] for bearing in bench.bearings])


@pytest.mark.parametrize(
    ("positions_m", "references_deg"),
    [(KRAKEN_M, ALL_ROUND_DEG), (PLANES["7 at 1.5"], ALL_ROUND_DEG), (ARRAYS["r2-5"], np.arange(-70, 71, 5))],
    ids=["small circle", "large circle", "line"],
)
def test_coupled_antennas_read_true_between_the_references(tmp_path, rng, positions_m, references_deg):
    antennas = Antennas(rng, positions_m)
    calibration = antennas.calibrate(tmp_path, references_deg)
    angles_deg = (references_deg[:-1, None] + np.outer(np.diff(references_deg), [0.25, 0.5, 0.75])).ravel()
    bench = antennas.read(antennas.hear(angles_deg), publish={"snapshots": True})
    errors_deg = apart_deg(bench.column("angle_deg"), angles_deg)
    assert rms(errors_deg) < 0.2
    assert np.mean(np.abs(errors_deg) < 2 * bench.column("sigma_deg")) >= 0.88
    assert np.median(bench.column("sigma_deg")) < 2 * rms(errors_deg)
    assert calibration.response.expected_error_deg < 0.2
    assert not is_poor(bench).any()
    snapshots_deg = np.concatenate([block["angle_deg"] for block in bench.blocks]).reshape(-1, SAMPLES)
    assert rms(np.median(apart_deg(snapshots_deg, angles_deg[:, None]), axis=1)) < 0.2


@pytest.mark.parametrize("elevation_deg", [None, (0, 50)])
def test_the_kernel_against_a_scan_of_the_response(tmp_path, rng, elevation_deg):
    positions_m = PLANES["7 at 1.5"]
    deviation = Antennas(rng, positions_m, -10).calibrate(tmp_path, ALL_ROUND_DEG).response.deviation()
    model = MeasuredArray.of(ideal_array(positions_m, 1e9, None, elevation_deg), deviation)
    field = elevation_deg or (0, 0)
    for snr_db in (3, 20):
        iq = model.response(rng.uniform(-180, 180, 400), rng.uniform(*field, 400))
        iq += noise(rng, *iq.shape) * 10 ** (-snr_db / 20)
        best = brute_force_deg(model.response, iq, elevation_deg=field, step_deg=1)
        found = ModelEstimator(model).estimate(iq)
        ours, theirs = (
            np.abs(np.sum(model.response(*angles).conj() * iq, axis=0)) ** 2
            for angles in ((found.angle_deg, found.elevation_deg if elevation_deg else 0), best)
        )
        assert np.mean((theirs - ours) * 10 ** (snr_db / 10) / len(iq) < 1 / 8) >= 0.99


def test_a_flag_means_that_something_has_changed(tmp_path, rng):
    antennas, angles_deg = Antennas(rng, KRAKEN_M, -10), ALL_ROUND_DEG + 7
    antennas.calibrate(tmp_path, ALL_ROUND_DEG)
    iq = antennas.hear(angles_deg)
    assert not is_poor(antennas.read(iq)).any()
    iq[2] *= np.exp(1j * np.radians(30))
    assert is_poor(antennas.read(iq)).mean() > 0.9


def test_the_error_bar_grows_outside_the_angles_that_it_saw(tmp_path, rng):
    antennas, angles_deg = Antennas(rng, KRAKEN_M), np.array([-20, 5, 35, 100, 130, 160, 180, -150, -110])
    antennas.calibrate(tmp_path, np.arange(-60, 61, 15))
    bench = antennas.read(antennas.hear(angles_deg))
    sigmas_deg = bench.column("sigma_deg")
    assert sigmas_deg[3:].min() > 5 * sigmas_deg[:3].max()
    assert (np.abs(apart_deg(bench.column("angle_deg"), angles_deg)) < 3 * sigmas_deg).all()


def test_the_error_bar_grows_far_from_the_frequency_that_it_saw(tmp_path, rng):
    antennas = Antennas(rng, KRAKEN_M)
    antennas.calibrate(tmp_path, ALL_ROUND_DEG)
    same, retuned = (
        Bench(make_config(KRAKEN_M, calibration=antennas.section), Tuning(f, RATE_HZ)).feed(antennas.hear(20)).finish()
        for f in (1e9, 1.03e9)
    )
    assert retuned.bearings[0]["sigma_deg"] > 5 * same.bearings[0]["sigma_deg"]


def test_rough_angles_widen_the_error_bar(tmp_path, rng):
    antennas = Antennas(rng, KRAKEN_M)
    true_deg, hear = ALL_ROUND_DEG + 5, antennas.hear
    antennas.hear = lambda angle_deg: hear(angle_deg + rng.normal(0, 2))
    antennas.calibrate(tmp_path, ALL_ROUND_DEG, angle_error_deg=2)
    bench = antennas.read(hear(true_deg))
    errors_deg = apart_deg(bench.column("angle_deg"), true_deg)
    assert rms(errors_deg) < 2
    assert np.mean(np.abs(errors_deg) < 2 * bench.column("sigma_deg")) >= 0.85


def test_refusals(tmp_path, rng):
    antennas = Antennas(rng, KRAKEN_M, -8)
    with pytest.raises(InputError, match="pass --fit-response"):
        antennas.calibrate(tmp_path, ALL_ROUND_DEG, fit_response=False)
    with pytest.raises(InputError, match="3 or more angles"):
        antennas.calibrate(tmp_path, [0, 0.1, 40])
    hear = antennas.hear
    antennas.hear = lambda angle_deg: hear(angle_deg) * np.exp(2j * np.pi * rng.random((5, 1))).astype(np.complex64)
    with pytest.raises(InputError, match="do not restart the receiver"):
        antennas.calibrate(tmp_path, ALL_ROUND_DEG)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"stated_deg": ALL_ROUND_DEG + 15}, "then add -15° to them"),
        ({"stated_deg": -ALL_ROUND_DEG}, "then negate them, and leave"),
        ({"stated_deg": 90 - ALL_ROUND_DEG}, "then negate them and add 90°"),
        ({"stated_deg": np.radians(ALL_ROUND_DEG)}, "angles are in degrees"),
        ({"stated_m": 2 * KRAKEN_M}, r"about 0\.5 times its stated size"),
        ({"stated_m": KRAKEN_M[[0, 2, 4, 1, 3]]}, r"array.channels = \[0, 2, 4, 1, 3\]"),
    ],
)
def test_a_response_does_not_swallow_a_mistake(tmp_path, rng, mistake, words):
    with pytest.raises(InputError, match=words):
        Antennas(rng, KRAKEN_M, -12).calibrate(tmp_path, ALL_ROUND_DEG, **mistake)


def test_what_cannot_be_named_gets_a_note(tmp_path, rng):
    antennas = Antennas(rng, KRAKEN_M, -12)
    antennas.calibrate(tmp_path, ALL_ROUND_DEG)
    assert "check" not in antennas.notes
    antennas.calibrate(tmp_path, ALL_ROUND_DEG, stated_deg=np.where(ALL_ROUND_DEG == 120, -120, ALL_ROUND_DEG))
    assert antennas.notes.startswith("at 120.0 is")
    assert antennas.notes.count("check its angle") == 1
    antennas.calibrate(tmp_path, ALL_ROUND_DEG, stated_m=2 * KRAKEN_M[[0, 2, 4, 1, 3]] * [0.3, 0.6])
    assert "trust no bearing outside the sweep" in antennas.notes


@pytest.mark.parametrize(("radius_wavelengths", "weakening"), [(0.05, 0.8), (0.1, 0.75)])
def test_tight_coupling_is_no_mistake(tmp_path, rng, radius_wavelengths, weakening):
    """It weakens what all elements share, so the circle seems much larger than it is."""
    antennas = Antennas(rng, KRAKEN_M * radius_wavelengths / 0.35)
    antennas.mixing = np.eye(5) - weakening / 5
    antennas.calibrate(tmp_path, ALL_ROUND_DEG)
    assert "couple strongly" in antennas.notes
    bench = antennas.read(antennas.hear(ALL_ROUND_DEG + 7, 35))
    assert rms(apart_deg(bench.column("angle_deg"), ALL_ROUND_DEG + 7)) < 0.2


def test_few_references_do_not_promise_too_much(tmp_path, rng):
    """Equal coupling turns no bearing on the circle's lines of symmetry, where these references are."""
    antennas = Antennas(rng, KRAKEN_M)
    neighbours = np.roll(np.eye(5), 1, axis=0)
    antennas.mixing = np.eye(5) + 0.25 * (neighbours + neighbours.T)
    expected_deg = antennas.calibrate(tmp_path, [0, 144, -144]).response.expected_error_deg
    errors_deg = apart_deg(antennas.read(antennas.hear(ALL_ROUND_DEG + 7)).column("angle_deg"), ALL_ROUND_DEG + 7)
    assert rms(errors_deg) < 2 * expected_deg


@pytest.mark.parametrize("key", ["real", "imag", "turning_variance_rad2"])
def test_a_response_with_a_part_missing_is_refused(tmp_path, rng, key):
    Antennas(rng, KRAKEN_M).calibrate(tmp_path, [0, 120, -120])
    content = json.loads((tmp_path / "cal.json").read_text())
    content["response"][key].pop()
    (tmp_path / "cal.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match=r"cal\.json.*response"):
        Calibration.load(tmp_path / "cal.json")


def test_a_response_of_format_2_still_opens(rng):
    """It was measured on three antennas that couple at -12 dB."""
    array = {"positions_m": None, "circle": {"elements": 3, "radius_m": 0.08}}
    config = make_config(array=array, calibration={"file": str(SAMPLE_FILES / "calibration-v2-response.json")})
    pickup = 10 ** (-12 / 20) * np.exp(-1j * np.pi * 0.08 * 3**0.5 / HALF_WAVE_M)
    mixing = np.exp(1j * np.radians([[0], [90], [-45]])) * (np.eye(3) + pickup * (1 - np.eye(3)))
    (bearing,) = Bench(config).feed(mixing @ scene(rng, config.array.positions_m, 135, 5000, 40)).finish().bearings
    assert (bearing["angle_deg"], bearing["flags"]) == (pytest.approx(135, abs=0.05), [])


def measured_array(folder, tmp_path, references, **sections):
    """The configuration that applies a response fitted to `references(config)`."""
    geometry = json.loads((folder / "geometry.json").read_text())
    array = {"positions_m": geometry["positions_m"], "fov_deg": geometry["fov_deg"]}
    config = make_config(array=array)
    result = fit(references(config), config.array.positions_m, config.array.rows, fit_response=True)
    result.calibration.save(tmp_path / "cal.json")
    return make_config(array=array, calibration={"file": str(tmp_path / "cal.json")}, **sections)


def test_a_router_measured_in_a_chamber(shared, tmp_path):
    folder = shared / "recordings" / "talon_sweep"
    used, truth = (read_schedule(folder / name) for name in ("references.csv", "truth.csv"))
    config = measured_array(
        folder, tmp_path, lambda config: from_schedule(config, folder / "sweep", used, None), estimator={"window_s": 1}
    )
    pairs = zip(estimate(folder / "sweep", config), truth, strict=True)
    others = [(b, row.angle_deg) for b, row in pairs if row.start_s not in [own.start_s for own in used]]
    errors_deg, sigmas_deg = np.array([(b["angle_deg"] - true_deg, b["sigma_deg"]) for b, true_deg in others]).T
    assert rms(errors_deg) <= 0.55
    assert np.mean(np.abs(errors_deg) < 2 * sigmas_deg) >= 0.88
    assert np.median(sigmas_deg) < 2 * rms(errors_deg)
    assert np.mean([bool(b["flags"]) for b, _ in others]) < 0.1


def test_a_sweep_that_no_plain_calibration_fits(shared, tmp_path):
    folder = shared / "recordings" / "rfsoc_ula4"
    rows = csv.DictReader((folder / "truth.csv").read_text().splitlines())
    truth = [(folder / row["recording"], float(row["angle_deg"])) for row in rows]
    config = measured_array(folder, tmp_path, lambda config: [from_recording(config, *r, None) for r in truth[::2]])
    assert rms([estimate(path, config, True)[0]["angle_deg"] - true_deg for path, true_deg in truth[1::2]]) <= 2.2


@pytest.mark.parametrize("echo", [False, True])
def test_two_sources_behind_a_measured_response(tmp_path, rng, echo):
    antennas = Antennas(rng, KRAKEN_M)
    antennas.calibrate(tmp_path, ALL_ROUND_DEG)
    truths_deg = spaced_deg(rng, KRAKEN_M, 100, 70)
    iq = crowd(rng, KRAKEN_M, truths_deg, echo=echo, respond=lambda own: antennas.mixing @ steering(KRAKEN_M, own))
    found, covered = found_and_covered(bearings_of(iq, KRAKEN_M, calibration=antennas.section), truths_deg)
    assert found >= 0.95
    assert covered.min() >= 0.88
