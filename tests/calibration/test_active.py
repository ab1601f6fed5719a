"""When a calibration stops holding, and how it is restored."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest

from pdpdoa.calibration.fit import fit
from pdpdoa.calibration.reference import measure
from pdpdoa.drivers.source import Tuning
from pdpdoa.estimation import InputError

from support.offline import POSITIONS_M, Bench, make_config
from support.signals import HALF_WAVE_M, scene, tone

RADIO = Tuning(1e9, 200e3, (20.0,) * 5, aligned=False)
KRAKEN = dataclasses.replace(RADIO, aligned=True)
WINDOW = 10_000


@pytest.fixture
def save(tmp_path, rng):
    def write(tuning=RADIO):
        reference = measure("ref", 0, scene(rng, POSITIONS_M, 0, 5000), tuning, POSITIONS_M)
        fit([reference], POSITIONS_M.tolist(), range(5)).calibration.save(tmp_path / "cal.json")
        return {"file": str(tmp_path / "cal.json")}

    return write


def is_flagged(bench, rng, reopen=False, **changes):
    bench.tuning = dataclasses.replace(bench.tuning, **changes)
    if reopen:
        bench.timeline.mark_reopened()
    bench.feed(scene(rng, POSITIONS_M, 20, WINDOW, frequency_hz=bench.tuning.frequency_hz))
    assert ("uncalibrated" in bench.blocks[-1]["flags"]) == ("uncalibrated" in bench.bearings[-1]["flags"])
    return "uncalibrated" in bench.bearings[-1]["flags"]


@pytest.mark.parametrize("change", [{"frequency_hz": 1.01e9}, {"gain_db": (30.0,) * 5}, {"reopen": True}])
def test_a_change_voids_it_until_there_is_a_new_file(change, save, rng):
    bench = Bench(make_config(calibration=save()), RADIO)
    assert not is_flagged(bench, rng)
    assert is_flagged(bench, rng, **change)
    assert is_flagged(bench, rng, frequency_hz=1e9, gain_db=RADIO.gain_db)
    bench.reload_calibration()
    assert is_flagged(bench, rng)
    save()
    bench.reload_calibration()
    assert not is_flagged(bench, rng)


@pytest.mark.parametrize("change", [{"gain_db": (30.0,) * 5}, {"reopen": True}])
def test_a_file_that_waited_for_its_kernels_does_not_undo_a_change_made_meanwhile(change, save, rng):
    bench = Bench(make_config(calibration=save()), RADIO)
    assert not is_flagged(bench, rng)
    save()
    waiting = bench.processor.setup.reloaded()
    assert is_flagged(bench, rng, **change)
    assert is_flagged(bench, rng, gain_db=RADIO.gain_db)
    bench.processor.swap(bench.processor.build(waiting, RADIO))
    assert bench.processor.plan.setup is waiting
    assert is_flagged(bench, rng)


def test_a_receiver_that_aligns_itself_needs_only_its_settings_back(save, rng):
    bench = Bench(make_config(calibration=save(KRAKEN)), KRAKEN)
    assert not is_flagged(bench, rng)
    assert not is_flagged(bench, rng, reopen=True)
    assert is_flagged(bench, rng, frequency_hz=9e8)
    assert "made at 1000.0000 MHz" in bench.processor.calibration.reason
    assert not is_flagged(bench, rng, frequency_hz=1e9)


def test_the_user_can_vouch_for_reopening(save, rng):
    bench = Bench(make_config(calibration=save() | {"survives_reopen": True}), RADIO)
    assert [is_flagged(bench, rng), is_flagged(bench, rng, reopen=True)] == [False, False]


def test_a_calibration_for_another_array_is_refused(save):
    with pytest.raises(InputError, match=r"cal\.json: the calibration was made for another array: its channels"):
        Bench(make_config(array={"channels": [1, 0, 2, 3, 4]}, calibration=save()))


def test_phases_that_do_not_survive_opening_are_void_from_the_start(save, rng):
    bench = Bench(make_config(calibration=save() | {"survives_reopen": False}), RADIO)
    assert is_flagged(bench, rng)
    assert bench.processor.calibration.state == "void"
    save()
    bench.reload_calibration()
    assert is_flagged(bench, rng)


def test_a_file_made_while_the_receiver_aligned_itself_is_void_once_it_does_not(save, rng):
    assert is_flagged(Bench(make_config(calibration=save(KRAKEN)), RADIO), rng)


@pytest.mark.parametrize("receiver", [KRAKEN, dataclasses.replace(RADIO, aligned=None)])
def test_the_file_that_matches_the_tuning_is_used(tmp_path, rng, receiver):
    errors = {hz: np.exp(1j * rng.uniform(-3, 3, (5, 1))) for hz in (1e9, 8e8, 6e8)}

    def heard(angle_deg, hz):
        return (errors[hz] * scene(rng, POSITIONS_M, angle_deg, WINDOW, frequency_hz=hz)).astype(np.complex64)

    files = [str(tmp_path / f"{hz}.json") for hz in (1e9, 8e8)]
    for hz, file in zip((1e9, 8e8), files, strict=True):
        reference = measure("ref", 0, heard(0, hz), dataclasses.replace(receiver, frequency_hz=hz), POSITIONS_M)
        fit([reference], POSITIONS_M.tolist(), range(5)).calibration.save(Path(file))
    bench = Bench(make_config(calibration={"file": files}))
    for hz in (8e8, 1e9, 6e8, 8e8):
        bench.tuning = dataclasses.replace(receiver, frequency_hz=hz)
        bearing = bench.feed(heard(20, hz)).bearings[-1]
        assert ("uncalibrated" in bearing["flags"]) == (hz == 6e8)
        assert hz == 6e8 or bearing["angle_deg"] == pytest.approx(20, abs=0.03)
    shutil.copy(files[0], tmp_path / "copy.json")
    with pytest.raises(InputError, match=r"copy\.json: was made at the same tuning as"):
        Bench(make_config(calibration={"file": [*files, str(tmp_path / "copy.json")]}))


def test_a_retune_voids_every_file_of_a_receiver_that_does_not_align_itself(tmp_path, save, rng):
    other = shutil.move(save(dataclasses.replace(RADIO, frequency_hz=8e8))["file"], tmp_path / "other.json")
    bench = Bench(make_config(calibration={"file": [save()["file"], str(other)]}), RADIO)
    assert [is_flagged(bench, rng, frequency_hz=hz) for hz in (1e9, 8e8, 1e9)] == [False, True, True]
    assert "retuned" in bench.processor.calibration.reason


@pytest.mark.parametrize("bands", [[], [{"name": "b", "frequency_hz": 1e9 + 70e3, "bandwidth_hz": 10e3}]])
@pytest.mark.parametrize("snr_db", [20, -18])
def test_unknown_delays_widen_sigma_away_from_the_references_tone(tmp_path, rng, bands, snr_db):
    positions_m = [0, HALF_WAVE_M]

    def heard(turns, snr_db):
        lag = np.exp(-2j * np.pi * turns * np.array([[0], [0.4]]))
        return (lag * scene(rng, positions_m, 0, 200_000, snr_db, waveform=tone(200_000, turns))).astype(np.complex64)

    fit([measure("ref", 0, heard(0.01, 20), RADIO, positions_m)], positions_m, [0, 1]).calibration.save(tmp_path / "c")
    sections = {"calibration": {"file": str(tmp_path / "c")}, "estimator": {"window_s": 0.9}}
    far = Bench(make_config(positions_m, band=bands, **sections), RADIO).feed(heard(0.35, snr_db)).bearings[0]
    assert 10 < abs(far["angle_deg"]) < 2 * far["sigma_deg"]
    near = Bench(make_config(positions_m, **sections), RADIO).feed(heard(0.01, 20)).bearings[0]
    assert abs(near["angle_deg"]) < 4 * near["sigma_deg"] < 0.1
