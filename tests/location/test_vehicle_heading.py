"""The heading of a car that stops, and of one whose compass is wrong."""

import json

import numpy as np
import pytest

from pdpdoa.location.pose.gpsd_reports import GpsdReports

from support.fields import HOME, away
from support.signals import apart_deg


class Drive:
    """Feeds gpsd's reports of a car, whose velocity has the noise of a real receiver's."""

    def __init__(self, rng, rate_hz=1, heading_deg=90.0):
        self.reports, self._rng, self._rate_hz = GpsdReports(None), rng, rate_hz
        self.time_s, self.place, self.heading_deg, self.speed_m_s = 0.0, HOME, heading_deg, 12.0
        #: Gives the keys of an ATT report from the true heading.
        self.compass = None

    def go(self, seconds, speed_m_s=None, curvature_deg_m=0.0):
        """The speed changes evenly to `speed_m_s`, which is negative when reversing."""
        end_m_s, steps = self.speed_m_s if speed_m_s is None else speed_m_s, round(seconds * self._rate_hz)
        for speed_m_s in np.linspace(self.speed_m_s, end_m_s, steps + 1)[1:]:
            rolled_m = (self.speed_m_s + speed_m_s) / 2 / self._rate_hz
            self.place = away(self.place, self.heading_deg + curvature_deg_m * rolled_m / 2, rolled_m)
            self.heading_deg += curvature_deg_m * rolled_m
            self.time_s, self.speed_m_s = self.time_s + 1 / self._rate_hz, speed_m_s
            self.report(speed_m_s * np.exp(1j * np.radians(self.heading_deg)) + self._rng.normal(0, 0.12, 2) @ [1, 1j])
        return self

    def report(self, velocity):
        fix = {"class": "TPV", "mode": 3, "lat": self.place[0], "lon": self.place[1]}
        lines = [fix | {"speed": abs(velocity), "track": np.angle(velocity, deg=True) % 360}]
        if self.compass:
            lines.append({"class": "ATT"} | self.compass(self.heading_deg % 360))
        for line in lines:
            self.reports.take(json.dumps(line).encode(), self.time_s)

    @property
    def heading(self):
        return self.reports.track.heading(self.time_s + 0.05)

    @property
    def error_deg(self):
        return abs(apart_deg(self.heading.deg, self.heading_deg))


@pytest.mark.parametrize("rate_hz", [1, 5])
def test_a_car_at_the_lights_keeps_its_heading(rng, rate_hz):
    drive = Drive(rng, rate_hz).go(5).go(7, 0)
    first = drive.heading
    drive.go(600)
    assert drive.error_deg < drive.heading.sigma_deg < 13
    assert drive.heading == pytest.approx(first, abs=1)


@pytest.mark.parametrize("rate_hz", [1, 5])
def test_the_error_of_a_held_heading_is_honest_in_bends_and_while_creeping(rng, rate_hz):
    misses = []
    for _ in range(200):
        drive = Drive(rng, rate_hz).go(2).go(4, 4).go(2, curvature_deg_m=(bend := rng.choice([0, rng.uniform(-9, 9)])))
        drive.go(2, 1, bend).go(rng.choice([0, 2, 5]), curvature_deg_m=rng.choice([bend, rng.uniform(-9, 9)])).go(1, 0)
        if drive.go(3).heading:
            misses.append(drive.error_deg / drive.heading.sigma_deg)
    assert len(misses) > 100
    assert np.mean(np.array(misses) < 2) > 0.93
    assert 1 < max(misses) < 3


@pytest.mark.parametrize(
    ("then", "why"),
    [
        (lambda drive: drive.go(1, 1).go(12, curvature_deg_m=10), "gone too far"),
        (lambda drive: drive.go(1, 0.2).go(200, curvature_deg_m=3), "gone too far"),
        (lambda drive: drive.go(2, -3).go(2, curvature_deg_m=10).go(2, 0), "reversing"),
        (lambda drive: setattr(drive, "time_s", drive.time_s + 60), "below 2 m/s"),
        (lambda drive: (setattr(drive, "time_s", drive.time_s + 1), drive.report(2.5)), "below 2 m/s"),
        (lambda drive: drive.go(1, -1.5).go(4, curvature_deg_m=11).go(1, -2.6).go(2).go(1, 0), "reversing"),
    ],
    ids=["parking", "creeping", "reversing", "a minute unseen", "a false speed", "reversing round a bend"],
)
def test_a_held_heading_is_given_up_when_the_car_may_have_turned(rng, then, why):
    drive = Drive(rng).go(3).go(6, 0).go(5)
    assert drive.heading
    then(drive)
    assert drive.go(2).heading is None
    assert why in drive.reports.why_no_heading


def test_a_first_course_is_not_held_since_it_may_be_that_of_reversing(rng):
    drive = Drive(rng)
    drive.speed_m_s = 0
    assert drive.go(1, -3).go(4).go(1, 0).go(2).heading is None


@pytest.mark.parametrize("has_compass", [False, True])
@pytest.mark.parametrize("false_course_deg", [120, 180])
def test_false_speeds_at_a_standstill_give_no_confident_wrong_heading(rng, has_compass, false_course_deg):
    drive = Drive(rng)
    drive.compass = (lambda true_deg: {"heading": true_deg}) if has_compass else None
    drive.go(3).go(6, 0).go(5)
    for _ in range(2):
        drive.time_s += 1
        drive.report(2.2 * np.exp(1j * np.radians(false_course_deg)))
    heading = drive.go(5).heading
    assert heading == pytest.approx((90, 0.6), abs=0.1) if has_compass else not heading or heading.sigma_deg > 25


@pytest.mark.parametrize(("wrong_deg", "slow_m_s"), [(180, 4), (40, 2.3)])
def test_slowing_down_does_not_clear_a_compass(rng, wrong_deg, slow_m_s):
    drive = Drive(rng)
    drive.compass = lambda true_deg: {"heading": (true_deg + wrong_deg + rng.normal(0, 0.3)) % 360}
    assert drive.go(3).go(5, slow_m_s).go(60).error_deg < 15


def test_an_attitude_sensor_that_is_not_ready_is_ignored_even_at_a_standstill(rng):
    drive = Drive(rng)
    drive.speed_m_s, drive.compass = 0, lambda _: {"heading": 0.0, "pitch": 0.0, "roll": 0.0}
    assert drive.go(3).heading is None
    assert drive.go(4, 12).go(2).error_deg < 2
    assert "only zeros" in drive.reports.compass_fault
    drive.compass = lambda true_deg: {"heading": true_deg, "pitch": 0.0, "roll": 0.0}
    assert drive.go(1).heading.deg == 90


@pytest.mark.parametrize("rate_hz", [1, 5])
@pytest.mark.parametrize("reading", [lambda _: 0, lambda deg: deg + 40, lambda deg: deg + 180])
def test_a_compass_that_disagrees_with_the_course_is_not_believed_until_it_agrees(rng, rate_hz, reading):
    drive = Drive(rng, rate_hz)
    drive.compass = lambda true_deg: {"heading": reading(true_deg) % 360}
    assert drive.go(1).error_deg < 2
    assert "off the course" in drive.reports.compass_fault
    assert drive.go(7, 0).go(20).error_deg < drive.heading.sigma_deg
    # A stuck compass is right while the car goes north.
    drive.go(5, 12).go(5, curvature_deg_m=-1.5).go(20).go(2, curvature_deg_m=-1).go(2)
    assert drive.error_deg < 2
    drive.compass = lambda true_deg: {"heading": true_deg}
    assert drive.go(7).error_deg < 0.01


@pytest.mark.parametrize("rate_hz", [1, 5])
def test_a_good_compass_is_believed_through_drift_bends_and_reversing(rng, rate_hz, caplog):
    drive = Drive(rng, rate_hz)
    drive.speed_m_s, drive.compass = 0, lambda true_deg: {"heading": (true_deg + 20) % 360}
    drive.go(2, -3).go(3, curvature_deg_m=10).go(4, 6).go(3, curvature_deg_m=7).go(3, 14, -3).go(9, 0).go(2)
    assert (drive.error_deg, caplog.text) == (pytest.approx(20), "")
