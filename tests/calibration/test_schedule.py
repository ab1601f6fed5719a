"""The CSV of times and angles, as people and spreadsheets write it."""

import logging

import numpy as np
import pytest

from pdpdoa.calibration.schedule import read_schedule
from pdpdoa.estimation import InputError
from pdpdoa.service.acquisition.references import from_schedule

from support.offline import POSITIONS_M, make_config, write_sigmf
from support.signals import noise, scene, steering

PLAIN = "start_s,end_s,angle_deg\n0,1.5,-12.5\n2,1200.25,30\n"
HEADER = "start_s,end_s,angle_deg\n"


def read(tmp_path, content):
    (tmp_path / "turns.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_schedule(tmp_path / "turns.csv")


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace("\n", "\r"),
        PLAIN + "#TODO\n####\n# wind, rain, hail, and then snow\n#1201,1202,45\n",
        "note,start_s,end_s,angle_deg\n# wet, cold\n#N/A,0,1.5,-12.5\n,2,1200.25,30\n",
        PLAIN.replace(",", "\t").encode("utf-16"),
        "sep=;\r\nstart_s;end_s;angle_deg\r\n0;1,5;-12,5\r\n2;1.200,25;30\r\n;;\r\n",
        '"start_s","end_s","angle_deg"\n"0","1,5","-12,5"\n"2","1200,25","30"',
        'Roof, Monday\n\nNote,Angle (deg), Start_S ,End s\n"by the gate, left",−12.5°,0,1.5\n,30,2,"1,200.25"\n',
        "start_s;end_s;angle_deg;Höhe\n0;1,5;-12,5°;\n2;1200,25;30°;\n".encode("cp1252"),
        "# start, end, angle\n" + PLAIN.replace("1200", "1'200"),
        HEADER + "0,1.5,-12°30'\n2,1200.25,30°00'00\"\n",
        "Start;End;Angle (°)\n0 s;1,5 s;-12° 30,0′\n2;1200.25;30\n",
        'start_s,end_s,angle_deg,note\n0,1.5,-12.5,"\n2,1200.25,30,"\n',
    ],
)
def test_every_spreadsheet_gives_the_same(tmp_path, content):
    rows = [(row.start_s, row.end_s, row.angle_deg) for row in read(tmp_path, content)]
    assert rows == [(0, 1.5, -12.5), (2, 1200.25, 30)]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "header row"),
        ("start_s,angle_deg\n0,1\n", "start_s, end_s, angle_deg"),
        (HEADER, "has 0 rows"),
        (HEADER + "0,1,north\n", "line 2: angle_deg should be a number"),
        (HEADER + "0,1,nan\n", "line 2: angle_deg should be a number"),
        (HEADER + "0,1,5\n1,2\n", "line 3: angle_deg"),
        (HEADER + "0,1,5,5\n", "more cells"),
        (HEADER + "0,1,5\n#REF!,3,10\n", "line 3: start_s should be a number, not '#REF!'"),
        (HEADER + "0,1,5\n#¡VALOR!,#DIV/0!,#N/A\n", "line 3: start_s should be a number"),
        (HEADER + "0,1,5\n#####,3,10\n", "line 3: start_s should be a number"),
        ("row," + HEADER + "1,0,1,5\n#2,2,3,10\n", "line 3 starts with #"),
        (HEADER + "2,1,5\n", "must be the later"),
        (HEADER + "0,2,5\n1,3,10\n", "line 3: starts at 1 s, while .* line 2"),
        (HEADER + '0,"1,200",5\n', "may be a decimal one"),
        ("start_s;end_s;angle_deg\n0;1,5;2.5\n2;1.200;5\n", "line 3: in end_s, the mark in 1.200 may be"),
        (HEADER + "0,1,2°75'\n", "line 2: .* under 60"),
        (HEADER + "0,1'30,5\n", "line 2: end_s should be a number"),
        (HEADER + "0,1,45M\n", "line 2: .* not magnetic"),
        (HEADER + "0,1,30'\n", "line 2: angle_deg should be a number, or degrees and minutes"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
)
def test_what_is_unclear_is_refused_by_file_and_line(tmp_path, content, words):
    with pytest.raises(InputError, match=rf"turns\.csv.*{words}"):
        read(tmp_path, content)


def test_a_t_marks_one_row_as_from_true_north(tmp_path):
    rows = read(tmp_path, HEADER + "0,1,2°30'\n1,2,045T\n")
    assert [(row.angle_deg, row.is_compass) for row in rows] == [(2.5, False), (45, True)]


def sweep(tmp_path, rng, angles_deg, silent=()):
    """A second from each angle, whose first fifth is spent turning."""
    iq = scene(rng, POSITIONS_M, np.repeat(angles_deg, 10_000), 10_000 * len(angles_deg)).reshape(5, -1, 10_000)
    iq[:, :, :2000] = scene(rng, POSITIONS_M, 80, 2000)[:, None]
    iq[:, list(silent)] = 0.01 * noise(rng, 5, len(silent), 10_000)
    return write_sigmf(tmp_path / "sweep", iq.reshape(5, -1), rate_hz=1e4)


def schedule(tmp_path, angles_deg):
    return read(
        tmp_path, HEADER + "".join(f"{n + 0.2},{n + 1},{a}\n" for n, a in reversed(list(enumerate(angles_deg))))
    )


def test_each_row_gets_its_own_samples_and_a_few_bad_ones_are_left_out(tmp_path, rng, caplog):
    angles_deg = np.arange(-50, 60, 10)
    with caplog.at_level(logging.WARNING):
        references = from_schedule(
            make_config(), sweep(tmp_path, rng, angles_deg, [3]), schedule(tmp_path, angles_deg), None
        )
    assert sorted(reference.angle_deg for reference in references) == np.delete(angles_deg, 3).tolist()
    assert "turns.csv line 9: the reference is too weak" in caplog.text
    for reference in references:
        turned = reference.response * steering(POSITIONS_M, reference.angle_deg)[:, 0].conj()
        assert np.abs(np.angle(turned / turned[0], deg=True)).max() < 0.3
        assert reference.snr_db == pytest.approx(20, abs=0.3)


def test_many_bad_rows_or_one_past_the_end_are_refused(tmp_path, rng):
    with pytest.raises(InputError, match="too weak"):
        from_schedule(make_config(), sweep(tmp_path, rng, [0, 10, 20], [1]), schedule(tmp_path, [0, 10, 20]), None)
    with pytest.raises(InputError, match=r"line 2: starts at 2\.2 s, and the recording ends at 2 s"):
        from_schedule(make_config(), sweep(tmp_path, rng, [0, 10]), schedule(tmp_path, [0, 10, 20]), None)
