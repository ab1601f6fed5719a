import csv

import numpy as np
import pytest

from support.fields import HOME, away, bearing, drive, fixes, holds, mirrored, miss_m, position, ring, toward
from support.running import rows, run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NORTH, EAST, SOUTH = (away(HOME, direction_deg, 3000) for direction_deg in (0, 100, 210))


def scores(scene, trials, sigma_deg=2.0):
    positions = [position(scene(), sigma_deg) for _ in range(trials)]
    return np.median([miss_m(own, HOME) for own in positions]), np.mean([holds(own, HOME) for own in positions])


def test_one_wild_station_spoils_neither_the_fix_nor_its_ellipse(rng):
    median_m, share = scores(lambda: ring(rng, outlier_probability=0.3), 1000)
    assert median_m < 100
    assert 0.91 <= share <= 0.99


def test_a_wild_station_seldom_widens_the_ellipse_much(rng):
    assert np.percentile([position(ring(rng, outlier_probability=1), 2)["semi_major_m"] for _ in range(200)], 80) < 450


@pytest.mark.parametrize("shared_m", [0, 300])
def test_the_ellipses_of_a_drive_are_true(rng, shared_m):
    assert 0.91 <= scores(lambda: drive(rng, 60, shared_m=shared_m), 200)[1] <= 0.99


def test_a_mount_that_is_askew_does_not_average_out(rng):
    keys = {"compass_sigma_deg": 2.2, "heading_error_deg": 2}
    assert scores(lambda: drive(rng, 60, 1, askew_deg=rng.normal(0, 2), **keys), 60, None)[1] > 0.85


def test_three_lines_resolve_their_mirrors(rng):
    positions = [position([mirrored(rng, row) for row in ring(rng, 3)], 2) for _ in range(150)]
    assert np.median([miss_m(own, HOME) for own in positions]) < 130
    assert np.mean([holds(own, HOME) for own in positions]) > 0.91
    assert np.mean([miss_m(own, HOME) > 600 and not own["flags"] for own in positions]) < 0.02


def test_two_places_that_fit_are_both_given():
    # Two lines along one road cannot tell its sides apart.
    west, east, north, south = (away(HOME, direction_deg, 2000) for direction_deg in (270, 90, 0, 180))
    found = position([bearing(own, north, mirror_compass_deg=toward(own, south)[0]) for own in (west, east)], 1)
    assert "ambiguous" in found["flags"]
    assert found["ambiguity"] == pytest.approx(0.5, abs=0.1)
    assert sorted([found["latitude_deg"], found["alt_latitude_deg"]]) == pytest.approx([south[0], north[0]], abs=1e-4)


def test_a_runner_up_is_taken_where_the_others_point():
    wrong = bearing(SOUTH, HOME, 40, angle_deg=10, alt_angle_deg=-30, ambiguity=0.2)
    found = position([bearing(NORTH, HOME), bearing(EAST, HOME), wrong], 1)
    assert (miss_m(found, HOME) < 1, found["wild_sites"], found["flags"]) == (True, 0, [])


def test_each_bearing_counts_by_its_sigma():
    sharp = [bearing(own, HOME, compass_sigma_deg=0.3) for own in (NORTH, EAST)]
    assert miss_m(position([*sharp, bearing(SOUTH, HOME, 10, compass_sigma_deg=10)], 0), HOME) < 2


@pytest.mark.parametrize("error_deg", [3, 60])
def test_a_thousand_bearings_from_one_place_count_as_one(rng, error_deg):
    once = [bearing(own, HOME, station=str(own)) for own in (NORTH, EAST, away(HOME, 280, 3000))]
    # A parked receiver's place wanders by metres.
    many = [
        bearing(away(SOUTH, rng.uniform(0, 360), 3), HOME, error_deg + rng.normal(0, 0.5), station="loud", time_ns=n)
        for n in range(1000)
    ]
    one, thousand = (position(once + own, 2) for own in ([bearing(SOUTH, HOME, error_deg, station="loud")], many))
    assert miss_m(thousand, (one["latitude_deg"], one["longitude_deg"])) < 15
    assert thousand["semi_minor_m"] == pytest.approx(one["semi_minor_m"], rel=0.1)
    assert (thousand["bearings"], thousand["stations"], thousand["sites"]) == (1003, 4, 4)


@pytest.mark.parametrize(
    ("directions_deg", "flag"), [((0,), "too_few_sites"), ((0, 0), "no_crossing"), ((330, 30), "no_crossing")]
)
def test_a_geometry_that_fixes_nothing_gives_no_place(directions_deg, flag):
    places = HOME, away(HOME, 90, 1000)
    found = position(
        [bearing(own, NORTH) | {"compass_deg": deg} for own, deg in zip(places, directions_deg, strict=False)], 2
    )
    assert (found["latitude_deg"], found["semi_major_m"], found["flags"]) == (None, None, [flag])


def test_stations_in_line_with_the_transmitter_are_flagged():
    found = position([bearing(own, HOME) for own in (NORTH, away(HOME, 180, 3000))], 2)
    assert "poor_geometry" in found["flags"]
    assert holds(found, HOME)


@pytest.mark.parametrize(("target", "range_m"), [((-17, 179.999), 3e3), ((89.99, 30), 3e3), ((60, -179), 8e5)])
def test_it_works_anywhere_on_earth(rng, target, range_m):
    found = position(ring(rng, sigma_deg=0, target=target, range_m=range_m), 1)
    assert miss_m(found, target) < range_m / 3000
    assert abs(found["longitude_deg"]) <= 180
    assert found["semi_major_m"] == pytest.approx(range_m * np.radians(1) * 2.45 * 0.4**0.5, rel=0.25)


def test_a_scan_is_matched_by_frequency(rng):
    targets = {433.9e6: HOME, 433.925e6: away(HOME, 45, 900)}
    heard = [
        bearing(place, target, band="scan", frequency_hz=frequency_hz + rng.uniform(-900, 900), bandwidth_hz=9e3)
        for place in (NORTH, EAST, SOUTH)
        for frequency_hz, target in targets.items()
    ]
    for fix, (frequency_hz, target) in zip(fixes(heard, 1), targets.items(), strict=True):
        assert fix.position.frequency_hz == pytest.approx(frequency_hz, abs=900)
        assert miss_m(vars(fix.position), target) < 1


def test_the_fix_follows_a_transmitter_that_has_moved(rng):
    later = away(HOME, 300, 1200)
    heard = [
        bearing(place, HOME if second < 200 else later, rng.normal(0, 0.5), station=str(place), time_ns=second * 10**9)
        for second in range(215)
        for place in (NORTH, EAST, SOUTH)
    ]
    assert miss_m(position(heard, 2), later) < 40


@pytest.mark.parametrize(("before", "after"), [(100, 1), (100, 5), (4, 1)])
def test_one_short_transmission_from_a_new_place_is_followed(rng, before, after):
    later, deaf = away(HOME, 300, 1500), away(HOME, 280, 3000)
    heard = [
        bearing(
            place, HOME if step < before else later, rng.normal(0, 0.3), station=str(place), time_ns=step * 10**9 + n
        )
        for step in range(before + after)
        for n, place in enumerate((NORTH, EAST, SOUTH, *[deaf] * (step < before)))
    ]
    found = position(heard, 2)
    assert (miss_m(found, later) < 60, found["flags"], found["stations"]) == (True, [], 3)


def test_wild_bearings_that_coincide_are_no_move(rng):
    def heard():
        errors_deg = np.where(rng.random((60, 3)) < 0.15, rng.uniform(-180, 180, (60, 3)), rng.normal(0, 1, (60, 3)))
        return [
            bearing(place, HOME, errors_deg[step, n], station=str(n), time_ns=step * 10**9)
            for step in range(60)
            for n, place in enumerate((NORTH, EAST, SOUTH))
        ]

    positions = [position(heard(), 2) for _ in range(150)]
    assert sum(miss_m(own, HOME) > 300 and not own["flags"] for own in positions) == 0
    assert np.mean([miss_m(own, HOME) < 300 for own in positions]) > 0.97


@pytest.mark.parametrize("place", [(5.0, 8.0), (8.0, 50.0), (0.0, 0.0), (50.0, -8.0)])
def test_a_mistyped_place_is_wild(rng, place):
    typo = bearing(SOUTH, HOME) | {"latitude_deg": place[0], "longitude_deg": place[1]}
    found = position([*ring(rng, 3, sigma_deg=0), typo], 3)
    assert (miss_m(found, HOME) < 1, found["flags"], found["sites"], found["wild_sites"]) == (True, [], 4, 1)


def test_a_remote_station_gives_the_range_of_a_remote_transmitter():
    target = away(HOME, 0, 9e5)
    found = position([bearing(own, target) for own in (NORTH, EAST, SOUTH, away(HOME, 90, 7e5))], 2)
    assert (miss_m(found, target) < found["semi_minor_m"] / 20, found["wild_sites"]) == (True, 0)


def test_bearings_that_are_known_to_be_false_are_left_out():
    ghosts = [bearing(SOUTH, HOME, 3, flags=[flag]) for flag in ("uncalibrated", "image", "weak")]
    found = position([bearing(NORTH, HOME), bearing(EAST, HOME), *ghosts, bearing(SOUTH, HOME, compass_deg=None)], 2)
    assert (miss_m(found, HOME) < 1, found["bearings"]) == (True, 2)


def test_the_collars_of_a_field_trial(shared):
    folder = shared / "recordings" / "collar_bearings"
    with (folder / "truth.csv").open() as file:
        truth = {row["band"]: (float(row["latitude_deg"]), float(row["longitude_deg"])) for row in csv.DictReader(file)}
    found = rows(run("locate", folder / "bearings.csv", "--sigma-deg", 25))
    assert len(found) == len(truth) == 27
    assert np.median([miss_m(own, truth[own["band"]]) for own in found]) <= 140
    assert sum(holds(own, truth[own["band"]]) for own in found) >= 23


@pytest.mark.parametrize("blank", [None, 0])
@pytest.mark.parametrize("index", [0, 20])
def test_a_bearing_that_states_no_error_counts_for_little_among_those_that_do(blank, index):
    west, south = away(HOME, 270, 3000), away(HOME, 180, 3000)
    rows = [bearing(place, HOME, compass_sigma_deg=1) for place in [west] * 20 + [south] * 20]
    plain = position(rows)
    rows.insert(index, bearing(west, HOME, 6, compass_sigma_deg=blank))
    assert miss_m(position(rows), HOME) < 2
    assert position(rows)["semi_major_m"] == pytest.approx(plain["semi_major_m"], rel=0.05)
