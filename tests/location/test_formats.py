import datetime
import itertools
from xml.etree import ElementTree

import numpy as np
import pytest

from pdpdoa.location.formats.cot import events_of
from pdpdoa.location.formats.geojson import feature_collection
from pdpdoa.location.formats.kraken import Peak, Reading, aggregator_xml, app_line
from pdpdoa.location.pose.poses import Pose

from support.fields import HOME, aggregated_deg, away, bearing, fixes, ring, toward


def reading(angle_deg, heading_deg, **keys):
    own = {"station": "A", "array": "UCA", "frequency_hz": 433.92e6, "time_ns": 1_700_000_000 * 10**9}
    own |= {"pose": Pose(50.0, 8.0, heading_deg), "power_dbfs": -45, "peaks": [Peak(angle_deg, 1, 1)]}
    return Reading(angle_deg=angle_deg, **own | keys)


def test_the_apps_line_is_the_krakens():
    line = app_line(reading(15, 30, window_s=0.436))
    fields = line.split(", ")
    assert (len(fields), line[-2:]) == (377, " \n")
    assert fields[:2] + fields[3:8] == ["1700000000000", "15", "-45.0", "433920000", "UCA", "436", "A"]
    assert (list(map(float, fields[8:12])), fields[12:17]) == ([50, 8, 30, 30], ["GPS", *"RRRR"])
    spectrum_db = np.array(fields[17:], float)
    assert (spectrum_db.argmax(), spectrum_db.min()) == (345, 0)
    power = 10 ** (spectrum_db / 10)
    assert float(fields[2]) == pytest.approx(10 * np.log10(power.max() / power.mean()), abs=0.02)


def test_the_aggregator_reads_every_compass_bearing():
    document = ElementTree.fromstring(aggregator_xml(reading(15, 30)))
    values = [float(document.findtext(tag)) for tag in ("DOA", "LOCATION/HEADING", "FREQUENCY", "PWR")]
    assert (values, document.findtext("TIME")) == ([345, 30, 433.92, 55], "1700000000000")
    assert int(document.findtext("CONF")) > 10
    for heading_deg, angle_deg in itertools.product((0, 30, 359.6), (-180, -30.3, -30.7, -0.2, -1e-9, 0, 100)):
        found_deg = aggregated_deg(aggregator_xml(reading(angle_deg, heading_deg)))
        assert 0 <= found_deg < 360
        assert abs((found_deg - heading_deg - angle_deg + 180) % 360 - 180) <= 0.5


def test_a_station_without_a_heading_gives_the_aggregator_no_confidence():
    assert ElementTree.fromstring(aggregator_xml(reading(15, None))).findtext("CONF") == "0"


def area(ring):
    east, north = np.array(ring).T
    return np.sum(east[:-1] * north[1:] - east[1:] * north[:-1])


@pytest.mark.parametrize(("target", "parts"), [(HOME, 1), ((-17, 179.9999), 2), ((89.9999, 10), 2)])
def test_geojson_follows_its_rfc(rng, target, parts):
    point, ellipse, *lines = feature_collection(fixes(ring(rng, sigma_deg=0, target=target), 2))["features"]
    assert toward(point["geometry"]["coordinates"][::-1], target)[1] < 1
    rings = [ellipse["geometry"]["coordinates"]] if parts == 1 else ellipse["geometry"]["coordinates"]
    assert (len(rings), len(lines)) == (parts, 5)
    for (own,) in rings:
        assert (own[0], area(own) > 0) == (own[-1], True)
        assert np.abs(np.array(own)[:, 0]).max() <= 180
    for line in (own["geometry"] for own in lines):
        for path in [line["coordinates"]] if line["type"] == "LineString" else line["coordinates"]:
            assert np.abs(np.diff(np.array(path)[:, 0])).max() <= 180


def test_the_drawn_ellipse_is_the_stated_one():
    (fix,) = fixes([bearing(away(HOME, direction_deg, 3000), HOME) for direction_deg in (20, 50)], 0.5)
    (ring,) = feature_collection([fix])["features"][1]["geometry"]["coordinates"]
    direction_deg, distance_m = max((toward(HOME, own[::-1]) for own in ring), key=lambda own: own[1])
    assert (direction_deg % 180, distance_m) == pytest.approx((35, fix.position.semi_major_m), abs=1)


def test_cursor_on_target_has_whole_axes_and_keeps_names_as_text(rng):
    name = '<a & "b">'
    (fix,) = fixes(ring(rng, band=f"{name}\0"), 2)
    now = datetime.datetime(2026, 1, 1, 12, tzinfo=datetime.UTC)
    events = [ElementTree.fromstring(own.xml(now, 75)) for own in events_of(fix, "desk")]
    assert [own.get("type") for own in events] == ["a-u-G", "u-d-c-e", *["u-d-f", "a-f-G-U-C"] * 5]
    assert len({own.get("uid") for own in events}) == len(events)
    assert {(own.get("stale"), len(own.findall("point"))) for own in events} == {("2026-01-01T12:01:15.000Z", 1)}
    marker, shape, line = events[0], events[1].find("detail/shape/ellipse"), events[2]
    assert marker.find("detail/contact").get("callsign").startswith(name)
    assert float(marker.find("point").get("ce")) == pytest.approx(fix.position.semi_major_m / 2.448, abs=0.1)
    assert float(shape.get("major")) == pytest.approx(2 * fix.position.semi_major_m, abs=0.1)
    start, end = (tuple(map(float, link.get("point").split(","))) for link in line.findall("detail/link"))
    assert toward(start, end)[0] == pytest.approx(toward(start, HOME)[0], abs=7)
