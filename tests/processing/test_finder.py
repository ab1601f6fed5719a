"""`DirectionFinder`, against the command and against bad input."""

import dataclasses
import subprocess
import sys
import tomllib

import numpy as np
import pytest

from pdpdoa.drivers.sim.scene import Scene
from pdpdoa.processing import DirectionFinder
from pdpdoa.service.client import Bearing

from support.offline import make_config, write_sigmf
from support.running import rows, run
from support.spectra import CIRCLE_M

RATE_HZ = 250e3
ARRAY = {"positions_m": CIRCLE_M}
SETTINGS = f"""
station = "roof"
[array]
positions_m = {CIRCLE_M.tolist()}
[[band]]
name = "fox"
frequency_hz = 1.00005e9
bandwidth_hz = 12.5e3
[scan]
[location]
heading_deg = 100
"""
TWO_SOURCES = [
    {"angle_deg": 20, "offset_hz": 48e3, "snr_db": 10},
    {"angle_deg": -70, "offset_hz": 52e3, "snr_db": 4},
]


def received(emitters, seconds=0.3):
    """Through unequal cables."""
    source = {"sample_rate_hz": RATE_HZ, "emitter": emitters, "seed": 1, "phase_error_deg": [0, 80, -120, 45, 170]}
    config = make_config(CIRCLE_M, source=source)
    return Scene(config.source, config.array.positions_m).take(round(seconds * RATE_HZ)).copy()


def test_it_gives_the_commands_bearings_from_a_file_and_from_a_mapping(tmp_path, monkeypatch):
    path, iq = tmp_path / "roof.toml", received(TWO_SOURCES)
    path.write_text(SETTINGS)
    write_sigmf(tmp_path / "ref", received([{"angle_deg": 0, "offset_hz": 50e3, "snr_db": 30}]), rate_hz=RATE_HZ)
    run("calibrate", "-c", path, f"{tmp_path / 'ref'}@0", "-o", tmp_path / "cal.json")
    path.write_text(SETTINGS + '[calibration]\nfile = "cal.json"\n')
    printed = rows(run("estimate", write_sigmf(tmp_path / "two", iq, rate_hz=RATE_HZ), "-c", path))

    from_file = DirectionFinder(str(path))  # Its calibration lies beside it, and not in the working folder.
    monkeypatch.chdir(tmp_path)
    for finder in (from_file, from_file, DirectionFinder(tomllib.loads(path.read_text()))):
        bearings = finder.bearings(iq, frequency_hz=1e9, sample_rate_hz=RATE_HZ)
        assert {bearing.band for bearing in bearings} == {"fox", "scan"}
        for bearing, row in zip(bearings, printed, strict=True):
            assert isinstance(bearing, Bearing)
            assert {key: getattr(bearing, key) for key in row} | {"run_id": row["run_id"]} == row
    first = next(bearing for bearing in bearings if bearing.band == "fox")
    assert [source["compass_deg"] for source in first.sources] == pytest.approx([120, 30], abs=0.5)
    assert first.flags == []
    assert all("uncalibrated" in other.flags for other in from_file.bearings(iq, 1.00001e9, RATE_HZ))


def test_any_complex_array_gives_the_same_bearings_and_is_left_unchanged():
    finder, iq = DirectionFinder({"array": ARRAY, "source": {"remove_dc": True}}), received(TWO_SOURCES[:1], 0.1)
    iq[2, 100] = np.nan
    before = iq.copy()

    def answers(samples):
        found = finder.bearings(samples, np.float32(1e9), int(RATE_HZ))
        return [dataclasses.asdict(bearing) | {"run_id": ""} for bearing in found]

    expected = answers(iq)
    assert ["invalid_samples" in answer["flags"] for answer in expected] == [True, False]
    for same in (iq.astype(complex), np.asfortranarray(iq), iq.astype(">c8"), list(iq), np.vstack([iq, iq[:1]])):
        assert answers(same) == expected
    np.testing.assert_array_equal(iq, before)


def test_noise_gives_no_bearing_unless_the_whole_is_asked_for():
    finder, iq = DirectionFinder({"array": ARRAY}), received([])
    assert finder.bearings(iq, 1e9, RATE_HZ) == []
    (bearing,) = finder.bearings(iq, 1e9, RATE_HZ, whole=True)
    assert "weak" in bearing.flags
    assert bearing.samples == iq.shape[1]


IQ = np.ones((5, 1000), complex)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((IQ.T, 1e9, RATE_HZ), r"not \[1000, 5\]; pass iq\.T"),
        ((IQ[:4], 1e9, RATE_HZ), "too few channels: 4, where the array needs 5"),
        ((IQ[0], 1e9, RATE_HZ), r"\[channels, samples\], not \[1000\]"),
        ((IQ[:, :0], 1e9, RATE_HZ), r"not \[5, 0\]"),
        (([*IQ[:4], IQ[4, 1:]], 1e9, RATE_HZ), "the same number of samples"),
        ((IQ.real, 1e9, RATE_HZ), "must be complex"),
        ((IQ, np.nan, RATE_HZ), "frequency_hz must be a number"),
        ((IQ, 1e9, "2.4M"), "sample_rate_hz must be a number"),
        ((IQ, 1e9, 2.4), "2.4e6"),
        ((IQ, 9e8, RATE_HZ), "'fox' .* is outside the stream"),
    ],
)
def test_bad_samples_or_tunings_are_refused_by_name(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        DirectionFinder(tomllib.loads(SETTINGS)).bearings(*arguments)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"array": ARRAY, "estimator": {"windows_s": 1}}, r"^estimator\.windows_s: .* did you mean window_s"),
        ({}, r"array\.positions_m: is missing"),
        ({"array": ARRAY, "calibration": {"file": "absent.json"}}, r"absent\.json"),
        ("absent.toml", r"absent\.toml"),
        (None, "a TOML file's path or a mapping"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, cause):
    with pytest.raises(ValueError, match=cause):
        DirectionFinder(settings)


def test_finding_bearings_loads_nothing_of_the_service():
    code = (
        "import sys; from pdpdoa.processing import DirectionFinder; print({'zmq', 'pdpdoa.service'} & {*sys.modules})"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
