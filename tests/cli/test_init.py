import os
import pty
import re
import subprocess
from pathlib import Path

import pytest
from typer.testing import CliRunner

from pdpdoa.cli.app import app
from pdpdoa.common.errors import InputError
from pdpdoa.config.file import load_config

from support.running import PDPDOA, run

CIRCLE = "[array]\ncircle = { elements = 5, radius_m = 0.24 }\n"
HEIMDALL = CIRCLE + '[source]\nkind = "heimdall"\n'
SUITE = CIRCLE + '[source]\nkind = "kraken-suite"\n'
BAND = '[[band]]\nname = "b"\nfrequency_hz = {}\nbandwidth_hz = {}\n'


def command(*arguments):
    """In this process, which is quicker."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.mark.parametrize("kind", ["sim", "sigmf", "soapy", "heimdall", "kraken-suite"])
@pytest.mark.parametrize("frequency_hz", [27e6, 145.5e6, 433.92e6, 1575.42e6])
def test_what_init_writes_passes_check(tmp_path, kind, frequency_hz):
    command("init", "--source", kind, "--frequency-hz", frequency_hz, "-o", tmp_path / "a.toml")
    said = command("check", tmp_path / "a.toml")
    assert "good: unambiguous" in said
    assert f"{frequency_hz / 1e6:g} MHz" in said
    assert said.count("WARNING") == (kind == "sigmf")
    if kind != "soapy":  # KrakenRF's rule for the distance between neighbours.
        assert 0.2 < 1.176 * load_config(tmp_path / "a.toml").array.circle.radius_m * frequency_hz / 3e8 < 0.5


def test_every_commented_key_works(tmp_path):
    command("init", "--source", "sim", "--frequency-hz", "433.92M", "-o", path := tmp_path / "a.toml")
    lines = path.read_text().splitlines()
    path.write_text("\n".join(own.removeprefix("# ") if own[2:3] == "[" or " = " in own else own for own in lines))
    config = load_config(path)
    assert (config.estimator.bursts, config.location.latitude_deg, len(config.source.phase_error_deg)) == (True, 50, 5)


def test_init_asks_on_a_terminal_and_replaces_nothing(tmp_path):
    assert (
        "--source and --frequency-hz must be given" in run("init", "-o", "x", code=2, stdin=subprocess.DEVNULL).stderr
    )
    ours, theirs = pty.openpty()
    os.write(ours, b"kraken\nheimdall\n433.92\n433.92 MHz\n\n")
    result = subprocess.run([*PDPDOA, "init"], stdin=theirs, capture_output=True, text=True, cwd=tmp_path, timeout=60)
    assert "for 433.92 MHz, write 433.92e6" in result.stderr
    config = load_config(tmp_path / "pdpdoa.toml")
    assert (config.source.kind, config.array.circle.radius_m, config.band[0].frequency_hz) == (
        "heimdall",
        0.25,
        433.92e6,
    )
    with pytest.raises(InputError, match="exists already"):
        command("init", "--source", "sim", "--frequency-hz", 1e9, "-o", tmp_path / "pdpdoa.toml")


def test_init_names_a_frequency_in_kilohertz():
    result = CliRunner().invoke(app, ["init", "--source", "heimdall", "--frequency-hz", "433920", "-o", "x"])
    assert (result.exit_code, "for 433920 kHz, write 433.92e6" in result.output) == (2, True)


@pytest.mark.parametrize(
    ("text", "frequency_hz", "is_ambiguous"),
    [
        ("433,920 MHz", 433.92e6, False),
        ("145,500M", 145.5e6, False),
        ("433,920 kHz", 433.92e6, True),
        ("2,400 MHz", 2.4e9, True),
    ],
)
def test_a_comma_marks_thousands_only_where_that_gives_a_usual_value(
    tmp_path, caplog, text, frequency_hz, is_ambiguous
):
    command("init", "--source", "sim", "--frequency-hz", text, "-o", tmp_path / "a.toml")
    assert load_config(tmp_path / "a.toml").band[0].frequency_hz == frequency_hz
    assert (f"{text} is read as" in caplog.text) == is_ambiguous


def test_init_gives_a_wide_band_its_rate_or_names_the_bandwidth(tmp_path):
    options = "--frequency-hz", "433.92e6", "--bandwidth-hz", "10e6", "-o", tmp_path / "a.toml", "--force"
    for kind in ("sim", "soapy"):
        command("init", "--source", kind, *options)
        assert "WARNING" not in command("check", tmp_path / "a.toml")
        assert load_config(tmp_path / "a.toml").source.sample_rate_hz == 12.5e6
    with pytest.raises(InputError, match=r"--bandwidth-hz: is 10 MHz, and a KrakenSDR receives at most 2\.56 MHz"):
        command("init", "--source", "heimdall", *options)


def test_two_antennas_stand_on_the_given_radius(tmp_path):
    options = "--source", "soapy", "--frequency-hz", "433.92e6", "--elements", 2, "-o", tmp_path / "a.toml", "--force"
    assert "WARNING" not in command("init", *options, "--radius-m", 0.15)
    assert list(load_config(tmp_path / "a.toml").array.positions_m) == [0, 0.3]
    assert "ambiguous" in command("init", *options, "--radius-m", 0.5)


def test_init_writes_out_all_that_is_deployed(tmp_path):
    def names(folder):
        return {path.relative_to(folder) for path in folder.rglob("*.*") if path.suffix not in (".py", ".pyc")}

    command("init", "--deploy", tmp_path / "d")
    assert names(tmp_path / "d") == names(Path(__file__).parents[2] / "deploy")
    with pytest.raises(InputError, match="exists already"):
        command("init", "--deploy", tmp_path / "d")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CIRCLE.replace("0.24", "240") + "[source]\nfrequency_hz = 434e6", "millimetres, write radius_m = 0.24"),
        (CIRCLE.replace("0.24", '"24 cm"'), "radius_m = 0.24"),
        (CIRCLE.replace("0.24", '"0,240 m"'), "radius_m = 0.24$"),
        (CIRCLE + "[source]\nfrequency_hz = 433.92\n" + BAND.format(434e6, 25e3), "MHz, write frequency_hz = 433.92e6"),
        (CIRCLE + "[source]\nfrequency_hz = 434e6\n" + BAND.format(433.92, 25e3), r"band\[0\].*MHz, write"),
        (CIRCLE + "[source]\nfrequency_hz = 434e6\n" + BAND.format(1e5, 25e3), "not an offset.*434.1e6"),
        (CIRCLE + "[source]\nfrequency_hz = 434e6\n" + BAND.format(434e6, 25), "kHz, write bandwidth_hz = 25e3"),
        (CIRCLE + "[source]\nfrequency_hz = 434e6\n" + BAND.format(434e6, 10e6), "wider than the stream.*narrower"),
        (CIRCLE + "[source]\nsample_rate_hz = 2.4\n" + BAND.format(1e9, 25e3), "MS/s, write sample_rate_hz = 2.4e6"),
        (CIRCLE + '[source]\nfrequency_hz = "433.92M"', "frequency_hz = 433.92e6"),
        (CIRCLE + '[source]\nfrequency_hz = "433,920 MHz"', "frequency_hz = 433.92e6$"),
        (CIRCLE + '[source]\nfrequency_hz = "1,296 MHz"', "frequency_hz = 1296e6, or .* 1.296e6"),
        (CIRCLE + '[source]\nsample_rate_hz = "2,400 MS/s"', "sample_rate_hz = 2.4e6$"),
        (CIRCLE + "[source]\nfrequency_hz = 433.92 MHz  # ISM", "frequency_hz = 433.92e6"),
        (CIRCLE + "[source]\nfrequency_hz = 433,92e6", "frequency_hz = 433920000"),
    ],
)
def test_an_error_of_units_that_cannot_run_is_refused_with_the_right_spelling(tmp_path, text, words):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        command("check", tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "[array]\npositions_m = [0, 6, 36, 60, 138]",
            r"centimetres, write positions_m = \[0.0, 0.06, 0.36, 0.6, 1.38\]",
        ),
        (CIRCLE.replace("0.24", "24") + "[source]\nfrequency_hz = 434e6", "centimetres, write radius_m = 0.24"),
        (HEIMDALL + "frequency_hz = 433.92", "MHz, write frequency_hz = 433.92e6"),
        (SUITE + "frequency_hz = 433920", "kHz, write frequency_hz = 433920e3"),
        (SUITE + BAND.format(433.92, 25e3), r"band\[0\].*MHz, write"),
        (HEIMDALL + "frequency_hz = 434e6\n" + BAND.format(145e6, 25e3), "outside the stream"),
        (HEIMDALL + "frequency_hz = 434e6\n" + BAND.format(1e5, 25e3), "not an offset.*434.1e6"),
        (SUITE + "sample_rate_hz = 2400", "kS/s, write sample_rate_hz = 2400e3"),
        (SUITE + "sample_rate_hz = 10e6", "10 MS/s, and a KrakenSDR gives at most 2.56 MS/s"),
        (HEIMDALL + "frequency_hz = 434e6\nsample_rate_hz = 10e6\n" + BAND.format(437e6, 25e3), "outside the stream"),
    ],
)
def test_an_error_of_units_that_can_run_gets_a_warning_with_the_right_spelling(tmp_path, text, words):
    (tmp_path / "a.toml").write_text(text)
    assert re.search(f"WARNING .*{words}", command("check", tmp_path / "a.toml"))


@pytest.mark.parametrize(
    "text",
    [
        "[array]\npositions_m = [0, 0.13, 7.1, 31, 60]",
        "[array]\npositions_m = [0, 20, 55]\n[source]\nfrequency_hz = 3.6e6",
        CIRCLE + "[source]\nfrequency_hz = 434e6\n" + BAND.format(434e6, 25) + "[estimator]\nwindow_s = 2",
    ],
)
def test_unusual_stations_get_no_advice_on_units(tmp_path, text):
    (tmp_path / "a.toml").write_text(text)
    assert "write" not in command("check", tmp_path / "a.toml")


def test_centimetres_are_doubted_without_a_frequency_too(tmp_path):
    (tmp_path / "a.toml").write_text(CIRCLE.replace("0.24", "24") + '[source]\nkind = "kraken-suite"')
    assert "centimetres, write radius_m = 0.24" in command("check", tmp_path / "a.toml")


@pytest.mark.parametrize("group", ["", "array", "table", "evaluate"])
def test_help_cuts_no_summary_short(group):
    assert "..." not in command(*group.split(), "--help").partition("Commands:")[2]
