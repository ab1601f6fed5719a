"""Sheets of bearings, as people type them and spreadsheets save them."""

import time
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdpdoa.common.errors import InputError
from pdpdoa.common.sheets.numbers import parse_angle
from pdpdoa.location.files.reader import read_lines_of_bearing

HEADER = "band,station,latitude_deg,longitude_deg,compass_deg,time_ns"
PLAIN = f"{HEADER}\nfüchs,a,50.125,-8.25,45.5,1700000000000000001\nfüchs,b,50.0,-8.1,315.25,1700000000000000002\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
MAY_2_NS = 1_777_716_900 * 10**9  # 2026-05-02 10:15 UTC


def sightings(tmp_path, content):
    (tmp_path / "b.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(read_lines_of_bearing(tmp_path / "b.csv"))


def read(tmp_path, content):
    return [(s.band, s.station, s.place, s.directions, s.time_ns) for s in sightings(tmp_path, content)]


@pytest.mark.parametrize(
    "content",
    [
        GERMAN,
        "\ufeff" + GERMAN.replace("\n", "\r\n"),
        GERMAN.encode("cp1252"),
        GERMAN.replace(";", "\t").encode("utf-16"),
        GERMAN.replace("50,125", "50.125").replace("45,5", "４５．５"),
        "sep=;\n" + GERMAN.replace("\n", "\n;;;;;\n\n"),
        "Fox hunt,,\n" + PLAIN.replace(HEADER, HEADER.title().replace("_", " ")).replace("45.5", "45.5°"),
        "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()),
        PLAIN.replace("\nfüchs,b", f"\n\ufeff{HEADER}\nfüchs,b").replace("-", "−"),
        PLAIN.replace("compass_deg", '"Bearing\n(°T)"').replace("füchs,b", '",b'),
        PLAIN.replace("50.125", "N 50°07'30\"").replace("-8.25", "8°15'W").replace("45.5", "045°30'T"),
        GERMAN.replace("50,125", '"50° 7\' 30,0"" N"').replace("-8,25", "-8º15,0´").encode("cp1252"),
        PLAIN.replace("longitude_deg", "Long (W deg)").replace("-", ""),
        PLAIN.replace("longitude_deg", ",Lon").replace("-", "W.,"),
        PLAIN.replace("50.125", "50d07m30s").replace("-8.25", "8d 15m W"),
        "# lat, lon, bearing\n\n" + PLAIN,
        PLAIN.replace("longitude_deg", "Lon,E/W").replace("-8.25", "8.25,W").replace("-8.1", "8.1,w"),
    ],
)
def test_a_file_reads_the_same_as_people_and_spreadsheets_save_it(tmp_path, content):
    plain = read(tmp_path, PLAIN)
    assert plain[0] == ("füchs", "a", (50.125, -8.25), ((45.5, None, 1),), 1700000000000000001)
    assert read(tmp_path, content) == plain


@pytest.mark.parametrize(
    ("cell", "deg"),
    [
        ("-0°07.5'", -0.125),
        ("2°30'", 2.5),
        ("2°30", 2.5),
        ("2 30", 2.5),
        ("2:30:36", 2.51),
        ("45°.5", 45.5),
        ("'45", 45),
    ],
)
def test_minutes_and_seconds_are_sixtieths(cell, deg):
    assert parse_angle("angle", cell).deg == pytest.approx(deg)


@given(
    st.sampled_from(["", "-", "−"]),
    st.tuples(st.integers(0, 179), st.integers(0, 59), st.integers(0, 599)),
    st.sampled_from(["{}°{:02}'{:.1f}\"", "{}° {}′ {:.1f}″", "{} {} {:.1f}", "{}:{:02}:{:04.1f}", "{}º{}’{:.1f}’’"]),
    st.sampled_from(".,"),
)
def test_any_angle_survives_any_notation(sign, parts, notation, mark):
    degrees, minutes, tenths = parts
    cell = sign + notation.format(degrees, minutes, tenths / 10).replace(".", mark)
    assert parse_angle("angle", cell).deg == pytest.approx(
        (degrees + minutes / 60 + tenths / 36000) * (-1 if sign else 1)
    )


@pytest.mark.parametrize("column", range(4))
@pytest.mark.parametrize(
    "notes",
    [
        ["", '"weak', "", ""],
        ["fence", '"', '"', '"'],
        ['"a', "", 'a 5" whip', ""],
        ["", "", "", '"'],
        ['"two\nlines"', '"\nand, three\n"', '"say ""no"""', '""""'],
    ],
)
def test_no_quote_in_a_note_drops_a_row(tmp_path, notes, column):
    rows = [["lat", "lon", "bearing"], *(["50", "8", str(deg)] for deg in range(4))]
    for row, note in zip(rows, ["note", *notes], strict=True):
        row.insert(column, note)
    found = sightings(tmp_path, "".join(",".join(row) + "\n" for row in rows))
    assert [(each.place, each.directions[0].deg) for each in found] == [((50, 8), deg) for deg in range(4)]


def test_a_properly_quoted_note_stays_one_cell_though_it_looks_like_a_row(tmp_path, caplog):
    found = sightings(tmp_path, 'lat,lon,bearing,note\n50,8,45,"three tries:\n44, 45, 47, took one"\n51,9,46,\n')
    assert [each.place for each in found] == [(50, 8), (51, 9)]
    assert "line 2: a quoted cell runs on to line 3" in caplog.text


def test_ditto_marks_stand_for_the_cell_above(tmp_path):
    first, second = read(tmp_path, 'station,band,lat,lon,bearing,sigma\na,fox,50,8,45,3\n",",51,9,46,4\n')
    assert (first[:2], second) == (("fox", "a"), ("fox", "a", (51, 9), ((46, 4, 1),), None))


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("Time", "2026-05-02 12:15"),
        ("Timestamp", "2026-05-02T10:15:00Z"),
        ("Time (UTC)", "2026/05/02 10:15:00"),
        ("time", "2026-05-02T05:15:00-05:00"),
        ("Date,Time", "02.05.2026,12:15"),
        ("time", "1777716900"),
        ("time_ms", "1777716900000"),
        ("time_ns", "2026-05-02 10:15 UTC"),
    ],
)
def test_a_hunters_names_and_times_are_read(tmp_path, monkeypatch, request, caplog, titles, cells):
    request.addfinalizer(time.tzset)
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "EET-2")
        time.tzset()
        found = read(tmp_path, f"{titles},Lat,Lon,Azimuth,Sigma,Notes\n{cells},50.000° S,8.000E,045T,±3°,loud\n")
    assert found == [("signal", "", (-50, 8), ((45, 3, 1),), MAY_2_NS)]
    assert ["local time" in message for message in caplog.messages] == ([True] if "12:15" in cells else [])


def test_without_a_band_another_column_tells_the_transmitters_apart(tmp_path):
    found = sightings(tmp_path, "Fox,Lat,Lon,Bearing\n1,50,8,45\n2,50,8,90\n")
    assert [each.band for each in found] == ["1", "2"]


@pytest.mark.parametrize(
    ("title", "cell", "words"),
    [
        ("time", "10:15", "line 2: a time should have its date first"),
        ("time", "02/05/2026 10:15", "line 2: a time should have its date first"),
        ("time", "2026-05-02 10.15", "line 2: a time should have"),
        ("time", "2026-05-02 10:15-10:20", "line 2: a time should have"),
        ("SD", "500", "'SD' is not used"),
        ("North", "Magnetic", "'North' calls some rows magnetic"),
        ("sigma", "good", "line 2: sigma_deg should be a number"),
        ("Error (m)", "5", "'Error (m)' is not used"),
        ("Declination", "3", "'Declination' is not used; bearings must be from true north"),
        ("time_ns", "1777716900", "look like Unix times in seconds"),
        ("time_ns", "1777716900000", "look like Unix times in milliseconds"),
    ],
)
def test_a_further_column_that_cannot_be_used_gets_a_warning_and_no_refusal(tmp_path, caplog, title, cell, words):
    content = f"band,latitude_deg,longitude_deg,compass_deg,{title}\nfox,50,8,45,{cell}\n,,,,{cell}\n"
    assert [each.directions for each in sightings(tmp_path, content)] == [((45, None, 1),)]
    assert words in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAIN.replace("compass_deg", "angle"), "it lacks compass_deg"),
        (PLAIN.replace("compass_deg", "Bearing (°M)"), r"'Bearing \(°M\)' is not used; .* declination to a magnetic"),
        (PLAIN.replace("compass_deg", "Magnetic bearing"), "'Magnetic bearing' is not used"),
        (PLAIN.replace("45.5", "045M"), "line 2: '045M' is a magnetic bearing"),
        ("Zone,Easting,Northing,Bearing\n32U,428000,5539000,45\n", "'Easting' is not used; .* UTM"),
        (PLAIN.replace("50.125", "5539000"), "line 2: latitude_deg should be in degrees.* UTM"),
        ("Lat deg,Lat min,Lon deg,Lon min,Bearing\n50,7.5,8,15,45\n", "column 2 seems to hold the latitude's minutes"),
        ("Lat,,,Lon,,,Bearing\n50°,7,30,8°,15,0,45\n", "column 2 seems to hold"),
        (PLAIN.replace("45.5", "45." + " " * 10_000 + "x y"), "line 2: compass_deg should be a number"),
        (PLAIN.replace("50.125", "50.125E"), "line 2: latitude_deg may be marked N or S"),
        (PLAIN.replace("-8.25", "00007.5W"), "line 2: .* NMEA"),
        (PLAIN.replace("45.5", "45°5"), "line 2: .* minutes or in tenths"),
        (PLAIN.replace("45.5", "NE"), "line 2: compass_deg should be a number"),
        (PLAIN.replace("50.125", "95"), "line 2: latitude_deg"),
        (PLAIN.replace(".", ","), "line 2: has more cells than the header"),
        (PLAIN.replace("füchs,a", 'füchs,"a, b'), "line 2: has a quote that is never closed"),
        (PLAIN.replace("füchs,b", ",b"), "line 3: band is blank"),
        (b"PK\x03\x04 a workbook", "save it as CSV"),
    ],
)
def test_a_file_that_cannot_be_read_names_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_a_long_sheet_is_streamed(tmp_path):
    (tmp_path / "b.csv").write_text("band,latitude_deg,longitude_deg,compass_deg\n" + "a,50,8,45\n" * 20_000)
    tracemalloc.start()
    count = sum(1 for _ in read_lines_of_bearing(tmp_path / "b.csv"))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (count, peak_bytes < 3e6) == (20_000, True)
