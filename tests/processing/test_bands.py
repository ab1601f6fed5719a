"""Band filters, the squelch and bursts, through the pipeline."""

import numpy as np
import pytest

from pdpdoa.drivers.source import Tuning

from support.offline import POSITIONS_M, RATE_HZ, Bench, make_config
from support.signals import noise, scene, steering, tone


def band(name="b", offset_hz=100e3, bandwidth_hz=12.5e3):
    return {"name": name, "frequency_hz": 1e9 + offset_hz, "bandwidth_hz": bandwidth_hz}


def emitter(angle_deg, offset_hz, count, amplitude=0.1):
    return amplitude * steering(POSITIONS_M, angle_deg, 1e9 + offset_hz) * tone(count, offset_hz / RATE_HZ)


def test_a_band_beside_a_signal_30_db_stronger(rng):
    count = 244_000
    iq = emitter(20, 100e3, count, 0.01) + emitter(-40, 125e3, count, 0.316) + 0.001 * noise(rng, 5, count)
    bench = Bench(make_config(band=[band("weak"), band("strong", 125e3), band("empty", -500e3)])).feed(iq).finish()
    np.testing.assert_allclose(bench.column("angle_deg", "weak"), [20, 20], atol=0.01)
    np.testing.assert_allclose(bench.column("angle_deg", "strong"), [-40, -40], atol=0.01)
    np.testing.assert_allclose(bench.column("power_dbfs", "weak"), -40, atol=0.05)
    assert {message["band"] for message in bench.bearings + bench.blocks} == {"weak", "strong"}


@pytest.mark.parametrize("bursts", [False, True])
@pytest.mark.parametrize("bands", [[], [band()]])
def test_results_do_not_depend_on_the_block_size(bands, bursts, rng):
    count = 150_000
    iq = emitter(20, 101e3, count) * (np.arange(count) % 50_000 > 12_000) + 0.03 * noise(rng, 5, count) + 0.05
    config = make_config(band=bands, source={"remove_dc": True}, estimator={"window_s": 0.01, "bursts": bursts})
    first, *others = (Bench(config).feed(iq, size).finish() for size in (1031, 4096, count))
    assert len(first.bearings) >= 6
    for other in others:
        for key in ("time_ns", "samples"):
            np.testing.assert_array_equal(other.column(key), first.column(key))
        np.testing.assert_allclose(other.column("angle_deg"), first.column("angle_deg"), atol=1e-4)


def test_nothing_from_before_a_gap_reaches_a_bearing_after_it(rng):
    bench = Bench(make_config(band=[band()])).feed(emitter(-40, 100e3, 30_000, 0.9))
    bench.timeline.skip(1000, "overflow")
    bench.feed(emitter(20, 100e3, 30_000, 1e-4) + 1e-6 * noise(rng, 5, 30_000)).finish()
    np.testing.assert_allclose(bench.column("angle_deg"), [-40, 20], atol=0.01)
    assert [bearing["flags"] for bearing in bench.bearings] == [[], ["gap"]]


@pytest.mark.parametrize("false_alarm", [1e-2, 1e-3])
@pytest.mark.parametrize("bands", [[], [band(offset_hz=300e3, bandwidth_hz=600e3)]])
def test_false_alarms_are_as_set_under_unequal_gains_and_a_changing_floor(false_alarm, bands, rng):
    windows, samples = 25_000, 100
    floor = 10 ** (np.repeat(rng.uniform(-2, -1, windows * samples // 1250), 1250))
    iq = noise(rng, 5, windows * samples) * floor * np.array([1, 3, 0.3, 1, 2])[:, None]
    sections = {"estimator": {"window_s": samples / RATE_HZ}, "squelch": {"false_alarm": false_alarm}}
    bench = Bench(make_config(band=bands, publish={"snapshots": False}, **sections)).feed(iq)
    assert 0.5 < len(bench.bearings) / windows / false_alarm < 2


def test_coloured_noise_does_not_open_the_squelch(rng):
    spectrum = np.fft.fft(noise(rng, 5, 500_000)) * (np.abs(np.fft.fftfreq(500_000)) < 0.05)
    bench = Bench(make_config(estimator={"window_s": 5000 / RATE_HZ})).feed(np.fft.ifft(spectrum))
    assert bench.bearings == []


def test_silence_publishes_nothing_and_the_edges_of_a_transmission_are_kept(rng):
    count, start, stop = 1_200_000, 359_990, 600_020
    iq = 0.05 * noise(rng, 5, count)
    iq[:, start:stop] += emitter(20, 24e3, stop - start)
    bench = Bench().feed(iq).finish()
    first, last = bench.blocks[0], bench.blocks[-1]
    sent_from = round(first["time_ns"] * RATE_HZ / 1e9)
    sent_to = round(last["time_ns"] * RATE_HZ / 1e9) + last["samples"]
    assert start - 40_000 < sent_from <= start
    assert stop <= sent_to < stop + 130_000
    assert sum(block["samples"] for block in bench.blocks) == sent_to - sent_from
    assert bench.column("time_ns").tolist() == [150_000_000, 200_000_000]


def test_snapshots_do_not_wait_for_the_end_of_a_long_window(rng):
    bench = Bench(make_config(estimator={"window_s": 60}), Tuning(1e9, 1e4)).feed(
        scene(rng, POSITIONS_M, 20, 3000), 500
    )
    assert (len(bench.blocks), len(bench.bearings)) == (6, 0)


@pytest.mark.parametrize(("bands", "slack_s"), [([], 5e-6), ([band()], 3e-4)])
def test_each_burst_gets_its_own_bearing_over_its_own_samples(bands, slack_s, rng):
    angles_deg, length = rng.uniform(-60, 60, 100), 4800
    starts = np.cumsum(rng.integers(12_000, 15_000, 100))
    iq = 0.1 * 10 ** (-15 / 20) * noise(rng, 5, starts[-1] + 20_000)
    for start, angle_deg in zip(starts, angles_deg, strict=True):
        iq[:, start : start + length] += emitter(angle_deg, 100e3, length)
    bench = Bench(make_config(band=bands, estimator={"bursts": True})).feed(iq).finish()
    np.testing.assert_allclose(bench.column("angle_deg"), angles_deg, atol=0.1)
    np.testing.assert_allclose(bench.column("time_ns") / 1e9, starts / RATE_HZ, atol=slack_s)
    np.testing.assert_allclose(bench.column("samples") / bench.column("sample_rate_hz"), 0.002, atol=2 * slack_s)
    assert len(bench.blocks) < 0.75 * iq.shape[1] / 4096


def test_a_long_burst_is_cut_at_the_window(rng):
    iq = 0.02 * noise(rng, 5, 400_000)
    iq[:, 7000:307_000] += emitter(20, 24e3, 300_000)
    bench = Bench(make_config(estimator={"bursts": True})).feed(iq).finish()
    np.testing.assert_allclose(bench.column("samples"), [120_000, 120_000, 60_000], atol=3)


def test_noise_makes_no_bursts(rng):
    assert Bench(make_config(estimator={"bursts": True})).feed(noise(rng, 5, 3_000_000)).finish().bearings == []


def test_removing_dc_leaves_no_ghosts(rng):
    count = 1_200_000
    quiet = 0.003 * noise(rng, 5, count) + 0.05
    carrier = emitter(20, 100, count) * (np.arange(count) < 360_000)
    assert len(Bench(make_config(source={"remove_dc": True})).feed(quiet + carrier).bearings) == 3
    centre = make_config(source={"remove_dc": True}, band=[band(offset_hz=0)])
    assert Bench(centre).feed(quiet + emitter(20, 25e3, count)).bearings == []
    assert Bench(centre).feed(quiet + 0.02 * (np.arange(count) >= 360_000)).column("time_ns").size <= 2
