"""What a pilot may change, and what it must only flag."""

import numpy as np
import pytest

from pdpdoa.calibration.fit import fit
from pdpdoa.calibration.reference import measure
from pdpdoa.drivers.source import Tuning

from support.offline import POSITIONS_M, Bench, estimate, make_config, write_sigmf
from support.signals import HALF_WAVE_M, noise, scene, steering, tone

RATE_HZ = 200e3
RADIO = Tuning(1e9, RATE_HZ, (20.0,) * 5, aligned=False)
WINDOW = 10_000
BANDS = [{"name": n, "frequency_hz": 1e9 + hz, "bandwidth_hz": 10e3} for n, hz in (("pilot", 50e3), ("fox", -30e3))]
TWO_M = np.array([0, HALF_WAVE_M])
ARRAYS = pytest.mark.parametrize("positions_m", [POSITIONS_M, TWO_M], ids=["five", "two"])


def test_a_pilot_follows_drift_restores_after_a_reopen_and_is_missed(rng):
    pilot = {"pilot_band": "pilot", "pilot_angle_deg": -15, "pilot_timeout_s": 0.5}
    bench = Bench(make_config(band=BANDS, calibration=pilot), RADIO)

    def run(phases_rad, pilot_level=1, intruder_level=0):
        count, first = phases_rad.shape[1], len(bench.bearings)
        iq = scene(rng, POSITIONS_M, 40, count, waveform=tone(count, -0.15))
        iq += pilot_level * scene(rng, POSITIONS_M, -15, count, waveform=tone(count, 0.25))
        iq += intruder_level * steering(POSITIONS_M, 5) * 0.1 * tone(count, 0.26) * np.hanning(count) ** 0.1
        bench.feed(iq * np.exp(1j * phases_rad))
        fox = [bearing for bearing in bench.bearings[first:] if bearing["band"] == "fox"]
        assert all("uncalibrated" in b["flags"] or abs(b["angle_deg"] - 40) < 0.15 for b in fox)
        return ["uncalibrated" in bearing["flags"] for bearing in fox]

    start_rad, drift_rad = (
        rng.uniform(-3, 3, (2, 5, 1)),
        np.outer([0, 0.1, -0.3, 0.2, 0.5], np.linspace(0, 1, 80 * WINDOW)),
    )
    flagged = run(start_rad[0] + drift_rad)
    assert flagged[0]
    assert not any(flagged[2:])
    bench.timeline.mark_reopened()
    flagged = run(start_rad[1] + np.zeros(10 * WINDOW))
    assert flagged[1]
    assert not any(flagged[3:])
    assert bench.processor.calibration.state == "tracking"
    assert not any(run(start_rad[1] + np.zeros(5 * WINDOW), intruder_level=30))
    run(start_rad[1] + np.zeros(2 * WINDOW))
    flagged = run(start_rad[1] + np.zeros(16 * WINDOW), pilot_level=0)
    assert not any(flagged[:9])
    assert flagged[-1]


def test_one_window_over_a_recording_starts_when_the_pilot_is_heard(tmp_path, rng):
    iq = sum(
        scene(rng, POSITIONS_M, deg, 4 * WINDOW, waveform=tone(4 * WINDOW, f)) for deg, f in ((40, -0.15), (-15, 0.25))
    )
    path = write_sigmf(tmp_path / "r", iq * np.exp(1j * rng.uniform(-3, 3, (5, 1))), rate_hz=200e3)
    config = make_config(band=BANDS, calibration={"pilot_band": "pilot", "pilot_angle_deg": -15})
    (fox,) = (bearing for bearing in estimate(path, config, whole=True) if bearing["band"] == "fox")
    assert (fox["angle_deg"], fox["flags"]) == (pytest.approx(40, abs=0.02), [])


class Site:
    """A fox at 40° and a pilot at -15°, through a receiver with random phases and measured delays."""

    def __init__(self, rng, folder, positions_m, **settings):
        self.rng, self.positions_m, self.at = rng, positions_m, 0
        self.phasors = np.exp(2j * np.pi * rng.random((len(positions_m), 1)))
        wide = self.phasors * scene(rng, positions_m, 0, 100_000, waveform=noise(rng, 100_000))
        reference = measure("ref", None, wide.astype(np.complex64), RADIO, positions_m)
        fit([reference], list(positions_m), range(len(positions_m))).calibration.save(folder / "cal.json")
        settings |= {"file": str(folder / "cal.json"), "pilot_band": "pilot", "pilot_angle_deg": -15}
        self.bench = Bench(
            make_config(positions_m, band=BANDS, calibration=settings, publish={"snapshots": False}), RADIO
        )

    def run(self, seconds, pilot=1, other=0, other_deg=25, other_hz=52e3, waveform=None, within_deg=0.1):
        """Whether each bearing of the fox is flagged. Those that are not must be right."""
        t, first = (self.at + np.arange(round(seconds * RATE_HZ))) / RATE_HZ, len(self.bench.bearings)
        iq = 0.1 * noise(self.rng, len(self.positions_m), t.size)
        for level, angle_deg, hz in ((1, 40, -30e3), (pilot, -15, 50e3), (other, other_deg, other_hz)):
            carrier = np.exp(2j * np.pi * hz * t) * (waveform(t.size) if waveform and angle_deg != 40 else 1)
            iq += level * steering(self.positions_m, angle_deg, 1e9 + hz) * carrier
        self.at += t.size
        self.bench.feed(0.01 * self.phasors * iq)
        self.fox = [bearing for bearing in self.bench.bearings[first:] if bearing["band"] == "fox"]
        flagged = ["uncalibrated" in bearing["flags"] for bearing in self.fox]
        for bearing, is_flagged in zip(self.fox, flagged, strict=True):
            assert is_flagged or abs(bearing["angle_deg"] - 40) < max(5 * bearing["sigma_deg"], within_deg)
        return flagged

    def turn(self, *degrees):
        self.phasors = self.phasors * np.exp(1j * np.radians(degrees[: len(self.phasors)]))[:, None]


@pytest.fixture
def site(rng, tmp_path):
    def locked(positions_m=POSITIONS_M, **settings):
        made = Site(rng, tmp_path, positions_m, **settings)
        assert not any(made.run(0.3))
        return made

    return locked


@ARRAYS
@pytest.mark.parametrize("fade_db", [8, 25, 43])
def test_a_fade_alone_never_loses_it(site, positions_m, fade_db):
    site = site(positions_m, pilot_timeout_s=2)  # The pilot has 33 dB in its band.
    site.turn(0, 2, -1, 1, -2)  # In a deep fade this hides in the noise for a while.
    assert not any(site.run(3, pilot=10 ** (-fade_db / 20), within_deg=1) + site.run(0.3, within_deg=1))
    assert site.bench.processor.calibration.state == "tracking"
    assert site.fox[-1]["angle_deg"] == pytest.approx(40, abs=0.1)


def test_nor_does_its_return_from_a_deep_fade_look_like_a_jump(site):
    site = site(pilot_timeout_s=2)
    for _ in range(6):
        assert not any(site.run(1.5, pilot=0.007) + site.run(0.2))


@pytest.mark.parametrize(("positions_m", "deg_per_s", "off_s"), [(POSITIONS_M, 2, 5), (TWO_M, 2, 5), (TWO_M, 0.15, 60)])
def test_a_drift_goes_on_while_it_is_off_and_it_is_found_again(site, positions_m, deg_per_s, off_s):
    site, ramp = site(positions_m), positions_m / positions_m[1]  # As another direction would turn them.
    for seconds, steps, pilot in ((2, 40, 1), (off_s, 10, 0), (1, 20, 1)):
        for _ in range(steps):
            site.turn(*ramp * deg_per_s * seconds / steps / ramp[-1])
            flagged = site.run(seconds / steps, pilot, within_deg=0.5)
    assert (flagged, site.bench.processor.calibration.state) == ([False], "tracking")


def test_a_carrier_that_rises_slowly_on_its_frequency_is_never_followed(site):
    site = site()
    for level_db in range(-40, 20):
        flagged = site.run(0.1, other=10 ** (level_db / 20), other_deg=-5, other_hz=50e3 + 0.1, within_deg=0.3)
    assert all(flagged + site.run(1, other=10, other_deg=-5, other_hz=50e3 + 0.1))


def test_a_jump_of_a_weak_pilot_is_not_undone_by_its_noise(site, caplog):
    site = site()
    site.run(1, pilot=0.03)
    site.turn(0, 0, 25, 0, 0)
    assert not site.run(3, pilot=0.03, within_deg=1)[-1]
    assert "following the new ones" in caplog.text


@ARRAYS
def test_the_lag_behind_a_drift_that_no_one_window_shows_widens_sigma(site, positions_m):
    site, scores = site(positions_m), []
    for _ in range(100):
        site.turn(0, 0.1, -0.1, 0.05, 0.1)
        assert not any(site.run(0.05, pilot=0.1, within_deg=1))
        scores += [(bearing["angle_deg"] - 40) / bearing["sigma_deg"] for bearing in site.fox]
    assert 0.2 < np.sqrt(np.mean(np.square(scores[30:]))) < 1.5


@ARRAYS
@pytest.mark.parametrize("wait_s", [0.002, 0.004, 0.008, 0.02, 0.035, 0.045])
@pytest.mark.parametrize("pilot", [1, 0.4])
def test_a_jump_flags_even_the_window_that_it_falls_in(site, positions_m, wait_s, pilot):
    site = site(positions_m)
    site.run(wait_s)
    site.turn(0, 100, -80, 170, 40)
    assert all(site.run(0.5, pilot)[1:])


def test_the_receivers_jump_is_followed_once_it_has_held_and_is_logged(site, caplog):
    site = site()
    site.turn(0, 25, 0, 0, 0)
    assert all(site.run(0.9)[1:])
    assert not site.run(0.4)[-1]
    assert "the receiver's phases have jumped by 25°" in caplog.text


@ARRAYS
def test_a_small_step_is_followed_and_widens_sigma(site, positions_m):
    site = site(positions_m)
    before_deg = site.fox[-1]["sigma_deg"]
    site.turn(0, 4, 0, 0, 0)
    assert not any(site.run(0.3))
    assert site.fox[-1]["angle_deg"] == pytest.approx(40, abs=0.1)
    assert site.fox[-1]["sigma_deg"] > 5 * before_deg


@ARRAYS
@pytest.mark.parametrize("other", [0.1, 1, 30])
def test_it_is_followed_beside_another_carrier(site, positions_m, other):
    site = site(positions_m, pilot_timeout_s=0.5)
    site.run(0.15, other=other)  # The click of its start covers the pilot, and flags the windows that it touches.
    assert not any(site.run(1, other=other))
    assert site.fox[-1]["angle_deg"] == pytest.approx(40, abs=0.1)


@ARRAYS
@pytest.mark.parametrize("other_hz", [52e3, 50e3])
def test_a_transmitter_that_takes_its_place_is_never_followed(site, positions_m, other_hz):
    site = site(positions_m, pilot_timeout_s=0.5)
    assert all(site.run(2, pilot=0, other=1, other_hz=other_hz)[1:])
    assert not any(site.run(0.3)[3:])


@ARRAYS
def test_nor_is_one_that_is_almost_in_line_with_it_though_the_pilot_may_be_retuned(site, positions_m):
    site = site(positions_m)
    assert all(site.run(0.5, pilot=0, other=1, other_deg=-14)[1:])
    assert not any(site.run(0.5, pilot=0, other=1, other_deg=-15)[3:])


@ARRAYS
def test_nor_is_it_after_a_reopen(site, positions_m):
    site = site(positions_m)
    site.bench.timeline.mark_reopened()
    site.turn(0, 100, -80, 170, 40)
    assert all(site.run(0.5, pilot=0, other=1)[1:])
    assert not any(site.run(0.3, other=1)[3:])


def test_nor_at_the_start_if_the_file_holds(rng, tmp_path):
    site = Site(rng, tmp_path, POSITIONS_M, survives_reopen=True)
    site.run(0.5, pilot=0, other=1)
    assert "is not at pilot_angle_deg" in site.bench.processor.calibration.reason
    assert not any(site.run(0.3)[3:])


def test_an_echo_on_its_path_is_not_followed(site):
    assert all(site().run(2, other=0.4j, other_hz=50e3)[1:])


@ARRAYS
def test_a_modulated_pilot_is_followed_too(rng, tmp_path, positions_m):
    def speech(count):
        return 6 * np.fft.ifft(np.fft.fft(noise(rng, count)) * (np.abs(np.fft.fftfreq(count)) < 0.015))

    site = Site(rng, tmp_path, positions_m)
    assert not any(site.run(1, waveform=speech))
    site.bench.timeline.mark_reopened()
    site.turn(0, 100, -80, 170, 40)
    assert not any(site.run(0.5, waveform=speech)[4:])
