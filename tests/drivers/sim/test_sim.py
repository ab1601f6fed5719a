import time

import numpy as np
import pytest

from pdpdoa.drivers.settings import SimSettings
from pdpdoa.drivers.sim.scene import Scene
from pdpdoa.drivers.sim.source import SimSource
from pdpdoa.drivers.source import Block
from pdpdoa.drivers.timeline import duration_ns
from pdpdoa.estimation import Estimator

from support.offline import POSITIONS_M
from support.signals import HALF_WAVE_M, PLANES, steering, tone


def make_scene(**keys):
    return Scene(SimSettings.model_validate({"seed": 1} | keys), POSITIONS_M)


def test_a_tone_through_imperfect_channels_matches_numpy():
    gain_db, phase_deg, shift_m = [0, 1, -2, 3, 0], [0, 90, -45, 10, 170], [0, 0.01, 0, -0.02, 0]
    emitter = {"angle_deg": -35, "snr_db": 120, "offset_hz": 240e3}
    iq = make_scene(
        emitter=[emitter], noise_dbfs=-120, gain_error_db=gain_db, phase_error_deg=phase_deg, position_error_m=shift_m
    ).take(1000)
    channels = (10 ** (np.array(gain_db) / 20) * np.exp(1j * np.radians(phase_deg)))[:, None]
    wave = steering(POSITIONS_M - POSITIONS_M.mean() + shift_m, -35, 1e9 + 240e3)
    np.testing.assert_allclose(iq, channels * wave * tone(1000, 0.1), atol=5e-5)


def test_fm_matches_numpy_and_keeps_within_its_bandwidth():
    emitter = {"snr_db": 120, "offset_hz": 240e3, "waveform": "fm", "bandwidth_hz": 100e3}
    iq, t = make_scene(emitter=[emitter], noise_dbfs=-120).take(24_000)[0], np.arange(24_000) / 2.4e6
    phase = sum(47.5e3 / 3 / hz * np.sin(2 * np.pi * hz * t) for hz in 2500 * np.array([1, 0.613, 0.371]))
    np.testing.assert_allclose(iq, tone(24_000, 0.1) * np.exp(1j * phase), atol=2e-4)
    power = np.abs(np.fft.fft(iq * np.hanning(24_000))) ** 2
    assert power[1900:2901].sum() > 0.99 * power.sum()


def test_a_late_channel_lags_in_phase():
    emitter = {"injected": True, "snr_db": 80, "offset_hz": 240e3}
    iq = make_scene(emitter=[emitter], delay_error_samples=[0, 1.5, 0, 0, -2]).take(1000)
    np.testing.assert_allclose(np.angle(iq @ iq[0].conj()) / (2 * np.pi), [0, -0.15, 0, 0, 0.2], atol=1e-4)


def test_noise_is_white_gaussian_and_independent():
    iq = make_scene(emitter=[], noise_dbfs=0).take(400_000).astype(complex)
    np.testing.assert_allclose(iq @ iq.conj().T / 400_000, np.eye(5), atol=0.006)
    assert np.abs(iq[:, 1:] @ iq[:, :-1].conj().T / 400_000).max() < 0.006
    assert np.mean(np.abs(iq) ** 2 > 7) == pytest.approx(np.exp(-7), rel=0.1)


def test_the_seed_decides_the_samples_however_they_are_split():
    emitters = [{"waveform": "noise", "burst_s": 1e-4, "period_s": 3e-4}, {"sweep_to_deg": 40, "offset_hz": 1e4}]
    whole, split = make_scene(emitter=emitters), make_scene(emitter=emitters)
    iq = whole.take(3000)
    np.testing.assert_array_equal(iq, np.hstack([split.take(count) for count in (1, 999, 64, 1936)]))
    assert not np.allclose(iq, make_scene(emitter=emitters, seed=2).take(3000))


def test_emitters_move_and_burst():
    emitter = {"angle_deg": -30, "sweep_to_deg": 50, "sweep_period_s": 1, "snr_db": 60}
    angles_deg = (
        Estimator(POSITIONS_M, 1e9).estimate(make_scene(emitter=[emitter], sample_rate_hz=1e3).take(1000)).angle_deg
    )
    np.testing.assert_allclose(angles_deg[[0, 250, 500, 750]], [-30, 10, 50, 10], atol=0.05)
    emitter = {"start_s": 0.1, "burst_s": 0.05, "period_s": 0.25, "snr_db": 40}
    on = np.abs(make_scene(emitter=[emitter], sample_rate_hz=1e3).take(500)[0]) > 0.5
    assert np.flatnonzero(np.diff(on)).tolist() == [99, 149, 349, 399]


def test_a_block_is_not_handed_over_before_its_last_sample():
    source = SimSource(SimSettings(sample_rate_hz=1e4, block_samples=300), POSITIONS_M)
    source.open()
    blocks = []
    while len(blocks) < 4:
        if isinstance(block := source.read(), Block):
            assert time.time_ns() >= block.time_ns + 29_900_000
            blocks.append(block)
    assert np.diff([block.time_ns for block in blocks]).tolist() == [30_000_000] * 3


def test_time_stays_exact_after_years():
    assert duration_ns(2_400_000 * 10**8 + 1, 2.4e6) == 10**17 + 417


def test_a_raised_source_its_echo_and_coupling_match_numpy():
    positions_m, echo = PLANES["L"], {"angle_deg": 60, "gain_db": -20, "phase_deg": 90}
    emitter = {"angle_deg": 200, "elevation_deg": 30, "snr_db": 120, "offset_hz": 240e3, "echo": [echo]}
    injected = {"injected": True, "snr_db": 120, "offset_hz": -480e3}
    settings = SimSettings.model_validate({"emitter": [emitter, injected], "noise_dbfs": -120, "coupling_db": -20})
    centred_m, frequency_hz = positions_m - positions_m.mean(axis=0), 1e9 + 240e3
    wave = steering(centred_m, 200, frequency_hz, 30) + 0.1j * steering(centred_m, 60, frequency_hz)
    apart = np.linalg.norm(positions_m[:, None] - positions_m, axis=2) / (2 * HALF_WAVE_M) + 1e9 * np.eye(6)
    wave += 0.1 * 0.4 / apart * np.exp(-2j * np.pi * apart) @ wave
    expected = wave * tone(1000, 0.1) + tone(1000, -0.2)
    np.testing.assert_allclose(Scene(settings, positions_m).take(1000), expected, atol=5e-5)
