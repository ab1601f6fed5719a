"""Bursts of any length, each with one bearing over its own samples."""

import numpy as np
import pytest

from pdpdoa.drivers.source import Tuning

from support.crowds import misleads
from support.offline import POSITIONS_M, RATE_HZ, Bench, make_config
from support.signals import noise, steering, tone


def bursts_of(iq, rate_hz=RATE_HZ, **sections):
    sections["estimator"] = {"bursts": True} | sections.get("estimator", {})
    return Bench(make_config(publish={"snapshots": False}, **sections), Tuning(1e9, rate_hz)).feed(0.003 * iq).finish()


@pytest.mark.parametrize(("samples", "snr_db"), [(2, 20), (3, 15), (24, 10), (240, 3), (2400, -3), (48_000, -12)])
def test_a_burst_of_any_length_gets_one_bearing(samples, snr_db, rng):
    count = 20
    angles_deg, starts = rng.uniform(-60, 60, count), np.cumsum(rng.integers(5000, 9000, count) + 3 * samples)
    iq = noise(rng, 5, starts[-1] + 3 * samples + 5000)
    for start, angle_deg in zip(starts, angles_deg, strict=True):
        iq[:, start : start + samples] += 10 ** (snr_db / 20) * steering(POSITIONS_M, angle_deg) * tone(samples, 0.01)
    bench = bursts_of(iq)
    assert np.mean(np.abs(bench.column("angle_deg") - angles_deg) < 3 * bench.column("sigma_deg")) >= 0.9
    np.testing.assert_allclose(bench.column("time_ns") * RATE_HZ / 1e9, starts, atol=0.1 * samples + 2)
    np.testing.assert_allclose(bench.column("samples"), samples, rtol=0.15, atol=2)


@pytest.mark.parametrize("snr_db", [-4, 10, 45])
def test_a_tag_in_a_band(snr_db, rng):
    rate_hz, count = 48e3, 480_000
    keyed = (np.arange(count) / rate_hz + 0.3) % 0.5 < 0.02
    level = 10 ** (snr_db / 20) * np.sqrt(10e3 / rate_hz)
    iq = level * steering(POSITIONS_M, -15) * tone(count, 0.23) * keyed + noise(rng, 5, count)
    bench = bursts_of(iq, rate_hz, band=[{"name": "tag", "frequency_hz": 1e9 + 10e3, "bandwidth_hz": 10e3}])
    np.testing.assert_allclose(bench.column("angle_deg"), np.full(20, -15), atol=1.5)
    np.testing.assert_allclose(bench.column("time_ns") / 1e9, 0.2 + 0.5 * np.arange(20), atol=0.005)


def test_messages_that_follow_each_other_with_no_pause_get_a_bearing_each(rng):
    count, samples = 200, 300
    angles_deg = rng.uniform(10, 55, count) * (-1) ** np.arange(count)
    levels = np.repeat(10 ** rng.uniform(0.5, 1.5, count), samples)
    messages = levels * steering(POSITIONS_M, np.repeat(angles_deg, samples)) * tone(count * samples, 0.02)
    bench = bursts_of(np.pad(messages, [(0, 0), (3000, 3000)]) + noise(rng, 5, count * samples + 6000))
    own = 0
    for bearing in bench.bearings:
        start = round(bearing["time_ns"] * RATE_HZ / 1e9) - 3000
        covered_deg = angles_deg[(start + 20) // samples : (start + bearing["samples"] - 20) // samples + 1]
        assert not misleads(bearing, covered_deg)
        own += covered_deg.size == 1
    assert 0.95 * count <= own <= count


def test_a_keyed_message_is_one_burst(rng):
    chips = np.repeat(np.r_[1, rng.integers(0, 2, 200), 1], 12)
    iq = noise(rng, 5, 20_000)
    iq[:, 7000 : 7000 + chips.size] += 10 * steering(POSITIONS_M, 30) * chips
    assert bursts_of(iq).column("samples").tolist() == [chips.size]


def test_false_alarms_are_as_set_for_each_window_of_time(rng):
    windows, samples, false_alarm = 4000, 1024, 0.02
    sections = {"estimator": {"window_s": samples / RATE_HZ}, "squelch": {"false_alarm": false_alarm}}
    assert 0.5 < len(bursts_of(noise(rng, 5, windows * samples), **sections).bearings) / windows / false_alarm < 2
