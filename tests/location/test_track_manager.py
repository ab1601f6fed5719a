import logging

from pdpdoa.location.fixes import track_manager
from pdpdoa.location.fixes.line_of_bearing import read_line_of_bearing
from pdpdoa.location.fixes.track_manager import TOO_OLD, TrackManager

from support.fields import HOME, away, bearing, miss_m

PLACES = {str(direction_deg): away(HOME, direction_deg, 3000) for direction_deg in (0, 100, 210)}
START_NS = 1_700_000_000 * 10**9


def hear(watch, now_s, station, clock_s=0, place=None, **keys):
    now_ns = START_NS + round(now_s * 1e9)
    row = bearing(place or PLACES[station], HOME, station=station, time_ns=now_ns + clock_s * 10**9, **keys)
    return watch.add(read_line_of_bearing(row, "a row"), now_s, now_ns)


def given(watch, now_s):
    watch.age(now_s)
    return [vars(fix.position) for fix in iter(lambda: watch.next_fix(now_s), None)]


def test_old_bearings_age_out_even_in_silence():
    watch = TrackManager(2, 60)
    for now_s, station in zip((0, 10, 20), PLACES, strict=True):
        hear(watch, now_s, station)
    (first,) = given(watch, 21)
    assert (miss_m(first, HOME) < 1, first["stations"], given(watch, 59)) == (True, 3, [])
    later = [(own["stations"], own["flags"]) for now_s in (61, 71, 81, 200) for own in given(watch, now_s)]
    assert later == [(2, []), (1, ["too_few_sites"]), (0, ["expired"])]
    assert watch.emitters.all == {}


def test_a_station_with_a_wrong_clock_does_not_age_the_others():
    watch = TrackManager(2, 60)
    flaws = [hear(watch, 0, station, clock_s) for station, clock_s in zip(PLACES, (0, 86_400, -86_400), strict=True)]
    assert flaws == [None, None, TOO_OLD]
    assert given(watch, 2)[0]["stations"] == 2


def test_memory_is_bounded(monkeypatch, caplog):
    monkeypatch.setattr(track_manager, "MAX_TRACKS", 20)
    monkeypatch.setattr(track_manager, "MAX_TOTAL_BEARINGS", 500)
    watch = TrackManager(2, 1e6)
    with caplog.at_level(logging.ERROR):
        for step in range(3000):
            for station in PLACES:
                hear(watch, step, station)
            hear(watch, step, "car", place=away(PLACES["0"], 90, 30 * (step % 100)), band="driven")
            hear(watch, step, "0", band=f"passing {step}")
            watch.age(step)
            assert sum(own.sightings for own in watch.emitters.all.values()) <= 500
    assert len(watch.emitters.all) == 20
    (fox,) = [own for own in given(watch, 3001) if own["band"] == "fox"]
    assert (miss_m(fox, HOME) < 1, fox["bearings"]) == (True, 9000)


def test_a_files_bearings_stay_while_live_ones_age():
    watch = TrackManager(2, 60)
    for station, time_ns in zip(("0", "100"), (START_NS + 10**15, None), strict=True):
        watch.add_lasting(
            read_line_of_bearing(bearing(PLACES[station], HOME, station=station, time_ns=time_ns), "a row"), 0
        )
    assert [fix["stations"] for fix in given(watch, 0)] == [2]
    assert hear(watch, 5, "210") is None
    assert [[fix["stations"] for fix in given(watch, now_s)] for now_s in (6, 70, 71, 10_000)] == [[3], [2], [], [2]]
