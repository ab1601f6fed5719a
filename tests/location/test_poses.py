import json
import time
from pathlib import Path

import numpy as np
import pytest

from pdpdoa.common.errors import InputError
from pdpdoa.location.pose.clock import ForeignClock
from pdpdoa.location.pose.gpsd_reports import GpsdReports
from pdpdoa.service.acquisition.references import from_recording

from support.fields import HOME, away, toward
from support.offline import POSITIONS_M, Bench, estimate, make_config, write_sigmf
from support.running import run
from support.signals import FREQUENCY_HZ, circle, scene

STATION = {"latitude_deg": 50.0, "longitude_deg": 8.0, "heading_deg": 350.0}
RATE_HZ = 1000


def take(reports, seconds, **keys):
    report = {"class": "TPV", "mode": 3, "lat": 50, "lon": 8} | keys
    reports.take(json.dumps(report).encode(), seconds)


def test_every_source_gets_its_compass_bearing_and_a_line_its_mirror(rng):
    iq = scene(rng, POSITIONS_M, 20, 120_000) + 0.5 * scene(
        rng, POSITIONS_M, -35, 120_000, waveform=rng.choice([-1, 1], 120_000)
    )
    (bearing,) = Bench(make_config(location=STATION | {"heading_error_deg": 3})).feed(iq).bearings
    found = [
        [own[key] for key in ("compass_deg", "mirror_compass_deg", "compass_sigma_deg")] for own in bearing["sources"]
    ]
    assert np.allclose(found, [[10, 150, 3], [315, 205, 3]], atol=0.05)
    assert {key: bearing[key] for key in STATION} == STATION

    (bearing,) = (
        Bench(make_config(circle(5, 0.35), location=STATION)).feed(scene(rng, circle(5, 0.35), -170, 120_000)).bearings
    )
    assert (round(bearing["compass_deg"]), bearing["mirror_compass_deg"]) == (180, None)


@pytest.mark.parametrize("location", [{"latitude_deg": 50}, {"heading_deg": 10, "mount_deg": 90}, {"gpsd": "a b"}])
def test_a_pose_that_is_unclear_is_refused(location):
    with pytest.raises(ValueError, match=next(iter(location))):
        make_config(location=location)


def test_a_compass_goes_before_the_course_until_it_falls_silent():
    reports = GpsdReports(declination_deg=4)
    for second in range(10):
        take(reports, second, speed=10, track=90)
        if second < 5:
            reports.take(b'{"class": "ATT", "mheading": 96}', second)
    assert [reports.track.heading(second).deg for second in (2.5, 8.5)] == [100, 90]


def test_a_heading_grows_doubtful_and_then_stale():
    reports = GpsdReports(None)
    for second, course_deg in enumerate((350, 10)):
        take(reports, second, speed=10, track=course_deg)
    between, soon, later, stale = (reports.track.heading(second) for second in (0.5, 1.1, 3, 4.5))
    assert (between.deg % 360, stale, reports.track.place(4.5)) == (0, None, None)
    assert soon.sigma_deg < 3 < 20 < later.sigma_deg


def test_reversing_is_not_taken_for_a_half_turn():
    reports = GpsdReports(None)
    for second, (speed_m_s, course_deg) in enumerate([(8, 90), (0, 0), (3, 270), (0, 0), (3, 95)]):
        take(reports, second, speed=speed_m_s, track=course_deg)
    assert [heading and heading.deg for heading in map(reports.track.heading, range(5))] == [90, 90, None, None, 95]


@pytest.mark.parametrize(("wrong_s", "within_s"), [(0, 0.01), (3600, 0.11), (-3600, 0.11)])
def test_stamps_are_placed_even_if_the_hosts_clock_is_wrong(wrong_s, within_s):
    clock, now_s, wall_s = ForeignClock(), time.monotonic(), time.time() + wrong_s
    for second, delay_s in enumerate((0.5, 0.1, 0.9)):
        clock.note(wall_s + second, now_s + second + delay_s)
    assert wall_s + clock.offset_s == pytest.approx(now_s, abs=within_s)
    assert clock.error_s > within_s


def replayed(rng, tmp_path, seconds, location=None, **keys):
    path = write_sigmf(tmp_path / "r", scene(rng, POSITIONS_M, 20, seconds * RATE_HZ), rate_hz=RATE_HZ, **keys)
    return estimate(path, make_config(estimator={"window_s": 1}, location=location or {}))


def test_a_recordings_own_pose_goes_before_the_configurations(rng, tmp_path, caplog):
    point = {"core:geolocation": {"type": "Point", "coordinates": [151.2, -33.9, 10]}}
    captures = [
        {"core:sample_start": second * RATE_HZ, "core:frequency": FREQUENCY_HZ, "spatial:aperture_azimuth": heading_deg}
        for second, heading_deg in ((0, 100), (5, 200))
    ]
    bearings = replayed(rng, tmp_path, 7, STATION, overall=point, captures=captures)
    assert [round(own["compass_deg"]) for own in bearings] == [120] * 5 + [220] * 2
    assert {(own["latitude_deg"], own["longitude_deg"]) for own in bearings} == {(-33.9, 151.2)}
    assert "its place differs from that in [location]" in caplog.text
    assert round(replayed(rng, tmp_path, 1, STATION)[0]["compass_deg"]) == 10


def test_the_kraken_suites_track_is_followed(rng, tmp_path):
    track = [[second, *away(HOME, 90, 15 * second), 80 + 5 * second] for second in range(6)]
    iq = scene(rng, POSITIONS_M, 20, 5 * RATE_HZ)
    for channel, row in enumerate(iq):
        write_sigmf(tmp_path / f"k_ch{channel}", row[None], overall={"core:collection": "k"}, rate_hz=RATE_HZ)
    keys = {"core:streams": [{"name": f"k_ch{channel}"} for channel in range(5)], "krakensdr:track": track}
    keys["krakensdr:station"] = {"id": "car", "lat": 50, "lon": 8, "heading": 80, "source": "gps"}
    (tmp_path / "k.sigmf-collection").write_text(json.dumps({"collection": keys}))
    bearings = estimate(tmp_path / "k.sigmf-collection", make_config(estimator={"window_s": 1}))
    middles_s = np.arange(5) + 0.5
    assert [own["compass_deg"] for own in bearings] == pytest.approx(100 + 5 * middles_s, abs=0.1)
    driven_m = [toward(HOME, (own["latitude_deg"], own["longitude_deg"]))[1] for own in bearings]
    assert driven_m == pytest.approx(15 * middles_s, abs=0.1)


def test_a_damaged_pose_costs_only_the_pose(rng, tmp_path, caplog):
    (bearing,) = replayed(rng, tmp_path, 1, overall={"pdpdoa:location": {"latitude_deg": 500}})
    assert (round(bearing["angle_deg"]), bearing["compass_deg"]) == (20, None)
    assert "its pose is not used" in caplog.text


def test_a_recording_of_format_1_2_still_opens():
    path = Path(__file__).parents[1] / "samples" / "recording-v1.2.sigmf-meta"
    bearings = estimate(path, make_config([0.0, 0.06, 0.36, 0.6], estimator={"window_s": 0.2}))
    assert [own["compass_deg"] for own in bearings] == pytest.approx([119.8, 121.0], abs=0.3)


def test_a_reference_may_be_given_by_its_compass_bearing(rng, tmp_path):
    angles_deg, phases = (-30, 5, 40), np.exp(1j * np.radians([0, 50, -70, 120, 10]))[:, None]
    iq = np.hstack([scene(rng, POSITIONS_M, angle_deg, 5 * RATE_HZ) for angle_deg in angles_deg]) * phases
    write_sigmf(tmp_path / "one", iq[:, : 5 * RATE_HZ], rate_hz=RATE_HZ)
    # The array is turned between the others, and the source stays in the west.
    captures = [
        {"core:sample_start": 5 * n * RATE_HZ, "core:frequency": FREQUENCY_HZ, "spatial:aperture_azimuth": 270 - deg}
        for n, deg in enumerate(angles_deg)
    ]
    write_sigmf(tmp_path / "all", iq, captures=captures, rate_hz=RATE_HZ)
    (tmp_path / "s.csv").write_text("start_s,end_s,compass_deg\n5.5,9.5,270\n10.5,14.5,270\n")
    array = f"[array]\npositions_m = {POSITIONS_M.tolist()}\n"
    (tmp_path / "c.toml").write_text(f"{array}[location]\nheading_deg = 350\n")
    run("calibrate", "-c", "c.toml", "one@320T", "all@s.csv", "-o", "cal.json", cwd=tmp_path)
    references = json.loads((tmp_path / "cal.json").read_text())["references"]
    assert [own["angle_deg"] for own in references] == pytest.approx(angles_deg)


@pytest.mark.parametrize(
    ("location", "second_deg", "cause"),
    [({}, None, "heading, which is not known"), ({"heading_deg": 180}, None, "front from back"), ({}, 20, "steady")],
)
def test_a_compass_reference_needs_a_steady_heading(rng, tmp_path, location, second_deg, cause):
    track = {"pdpdoa:location": {}, "pdpdoa:track": [[0, 50, 8, 0, 0], [2, 50, 8, second_deg, 0]]}
    path = write_sigmf(tmp_path / "r", scene(rng, POSITIONS_M, 20, 2000), overall=second_deg and track, rate_hz=RATE_HZ)
    with pytest.raises(InputError, match=cause):
        from_recording(make_config(location=location), path, 20, None, is_compass=True)
