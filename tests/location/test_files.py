import json

import pytest

from pdpdoa.common.errors import InputError
from pdpdoa.location.fixes.files import read_sightings

HEADER = "band,station,latitude_deg,longitude_deg,compass_deg,time_ns"
PLAIN = f"{HEADER}\nfüchs,a,50.125,-8.25,45.5,1700000000000000001\nfüchs,b,50.0,-8.1,315.25,1700000000000000002\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
ROW = {"band": "fox", "latitude_deg": 50, "longitude_deg": 8, "compass_deg": 45}


def read(tmp_path, content):
    (tmp_path / "b.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return [
        (own.band, own.station, own.place, own.directions, own.time_ns) for own in read_sightings(tmp_path / "b.csv")
    ]


@pytest.mark.parametrize(
    "content",
    [
        GERMAN,
        "\ufeff" + GERMAN.replace("\n", "\r\n"),
        GERMAN.encode("cp1252"),
        GERMAN.replace(";", "\t").encode("utf-16"),
        "sep=;\n" + GERMAN.replace("\n", "\n;;;;;\n\n"),
        "Fox hunt,,\n" + PLAIN.replace(HEADER, HEADER.title().replace("_", " ")).replace("45.5", "45.5°"),
        "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()),
        PLAIN.replace("\nfüchs,b", f"\n{HEADER}\nfüchs,b").replace("-", "−"),
    ],
)
def test_a_file_reads_the_same_as_spreadsheets_save_it(tmp_path, content):
    plain = read(tmp_path, PLAIN)
    assert plain[0] == ("füchs", "a", (50.125, -8.25), ((45.5, None, 1),), 1700000000000000001)
    assert read(tmp_path, content) == plain


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAIN.replace("compass_deg", "bearing"), "it lacks compass_deg"),
        (PLAIN.replace("45.5", "NE"), "line 2: compass_deg should be a number"),
        (PLAIN.replace("50.125", "95"), "line 2: latitude_deg"),
        (PLAIN.replace(".", ","), "line 2 has more cells than the header"),
        (GERMAN.replace("45,5", "45.5"), "both decimal points and decimal commas"),
        (PLAIN.replace("füchs,b", ",b"), "line 3: band"),
        (b"PK\x03\x04 a workbook", "save it as CSV"),
        (json.dumps([ROW]), "is one JSON list"),
        (json.dumps(ROW) + "\n{oops\n", "line 2: is not one whole JSON object"),
    ],
)
def test_a_file_that_cannot_be_read_names_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_json_lines_may_hold_other_topics_and_end_mid_line(tmp_path, caplog):
    lines = [json.dumps(own) for own in (ROW, {"topic": "status/"}, ROW)]
    assert len(read(tmp_path, "\n".join(lines)[:-5])) == 1
    assert "line 3: is cut short" in caplog.text
