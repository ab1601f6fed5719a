"""Logs that programs write, and that power cuts damage."""

import csv
import io
import json

import numpy as np
import pytest

from pdpdoa.common.errors import InputError
from pdpdoa.location.files.reader import read_lines_of_bearing
from pdpdoa.location.formats.kraken import Peak, Reading, app_line
from pdpdoa.location.pose.poses import Pose

ROW = {"band": "fox", "latitude_deg": 50, "longitude_deg": 8, "compass_deg": 45, "sources": [{"compass_deg": 45}]}


def read(tmp_path, text):
    (tmp_path / "log").write_text(text)
    return list(read_lines_of_bearing(tmp_path / "log"))


def kraken_line(
    angle="15.0", peak=345, confidence=4.5, array="UCA", latency=436, name="A", place="50.0, 8.0", **heading
):
    spectrum = ", ".join(f"{5 + 5 * np.cos(np.radians(index - peak) / 2) ** 200:.2f}" for index in range(360))
    headings = f"{heading.get('gps', 30.0)}, {heading.get('compass', 30.0)}, {heading.get('source', 'GPS')}"
    start = f"1700000000000, {angle}, {confidence}, -45.0, 433920000, {array}, {latency}, {name}, {place}"
    return f"{start}, {headings}, R, R, R, R, {spectrum} \n"


def csv_lines(count):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [ROW, *[[*list(ROW.values())[:4], json.dumps(ROW["sources"])]] * count]
    )
    return text.getvalue().splitlines(keepends=True)


@pytest.mark.parametrize(
    "line",
    [
        kraken_line(),
        kraken_line(angle="15", latency=0, gps=0.0, source="Compass"),
        kraken_line(angle="15", latency=0, compass=0.0),
        kraken_line(angle="345.0"),  # Counter-clockwise, as some releases wrote it.
        kraken_line(name="car, blue"),
    ],
)
def test_a_krakens_line_gives_the_heading_plus_its_angle(tmp_path, line):
    (found,) = read(tmp_path, line)
    assert (found.band, found.place, found.directions) == ("433.92 MHz", (50, 8), ((45, None, 1),))
    assert (found.time_ns, found.frequency_hz) == (1_700_000_000 * 10**9, 433.92e6)


def test_our_own_feed_reads_back_with_a_lines_mirror(tmp_path):
    pose = Pose(latitude_deg=50.0, longitude_deg=8.0, heading_deg=100.0)
    reading = {"station": "=a", "array": "ULA", "frequency_hz": 1e9, "time_ns": 10**18, "pose": pose}
    (found,) = read(tmp_path, app_line(Reading(**reading, angle_deg=-20, peaks=[Peak(-20, 1, 1)])))
    assert (found.station, found.directions) == ("=a", ((80, None, 0.5), (300, None, 0.5)))


def test_a_krakens_lines_that_hold_no_bearing_are_left_out(tmp_path):
    suite = kraken_line(angle="15", latency=0)
    found = read(tmp_path, kraken_line(place="0.0, 0.0") + kraken_line(confidence=0, peak=0) + suite + suite)
    flaws = ["have no latitude_deg or longitude_deg", "have a confidence of 0", None, "repeat the one before"]
    assert [each.flaw for each in found] == flaws


@pytest.mark.parametrize("after_cut", ["", "\n", "\0" * 50], ids=["nothing", "line end", "zeros"])
@pytest.mark.parametrize("kind", ["json", "kraken", "csv"])
def test_a_cut_anywhere_in_a_line_costs_that_line_alone(tmp_path, caplog, kind, after_cut):
    lines = {"json": [json.dumps(ROW) + "\n"] * 12, "kraken": [kraken_line()] * 12, "csv": csv_lines(12)}[kind]
    for length in range(1, min(len(lines[5]) - 1, 120)):
        found = read(tmp_path, "".join([*lines[:5], lines[5][:length], after_cut, *lines[6:]]))
        good = [each for each in found if not each.flaw and (each.place, each.directions[0].deg) == ((50, 8), 45)]
        # A row of a CSV that is cut within its last number cannot be told from a whole one.
        assert len(good) >= (11 if kind == "json" else 10)
        assert len(found) - len(good) <= (kind == "csv")
    assert "line 6: " in caplog.text


def test_json_lines_may_hold_other_topics_and_end_mid_line(tmp_path, caplog):
    lines = [json.dumps(keys) for keys in (ROW, {"topic": "status/"}, ROW)]
    assert len(read(tmp_path, "\n".join(lines)[:-5])) == 1
    assert "line 3: is cut short" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [(json.dumps([ROW]), "is one JSON list"), (json.dumps(ROW) + "\n{oops\n", "line 2: is not one whole JSON object")],
)
def test_what_no_cut_explains_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)
