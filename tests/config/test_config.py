import re
from pathlib import Path

import pytest

from pdpdoa.config.file import known_keys, load_config
from pdpdoa.estimation import InputError
from pdpdoa.service.preflight import exposure_warnings, preflight

ARRAY = "[array]\npositions_m = [0, 0.06, 0.36]\n"
BAND = '[[band]]\nname = "{}"\nfrequency_hz = 1e9\nbandwidth_hz = 1e4\n'


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8"):
        (tmp_path / "roof.toml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "roof.toml")

    return write_and_load


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "array.positions_m: is missing"),
        ("[array]\nposition_m = [0, 1]", "array.position_m: is an unknown key; did you mean positions_m?"),
        (ARRAY + "circle = { elements = 5, radius_m = 0.2 }", "either this or circle, not both"),
        ("[array]\ncircle = { elements = 2, radius_m = 0.2 }", "array.circle.elements: should be greater"),
        ("[array]\ncircle = { elements = 5, radius = 0.2 }", "did you mean radius_m?"),
        ("[array]\npositions_m = [[0, 0], [0, 1], [1, 0, 0]]", "[x, y] for every element"),
        (ARRAY + "elevation_deg = [0, 60]", "array.elevation_deg: "),
        (ARRAY + "[sorce]", "sorce: is an unknown key; did you mean source?"),
        (ARRAY + "window_s = 1", "array.window_s: is an unknown key here; it belongs in [estimator]"),
        (ARRAY + "channels = [0, 0, 1]", "array: channels must name 3 different channels"),
        (ARRAY + "fov_deg = [0, 180]", "array.fov_deg: "),
        (ARRAY + '[source]\nkind = "saopy"', "source.kind: should be one of sim, sigmf, soapy"),
        (ARRAY + '[source]\nkind = "soapy"', "source.frequency_hz: is missing"),
        (ARRAY + '[source]\nargs = "driver=uhd"', 'source.args: is not a key of kind = "sim"; it belongs to soapy'),
        (ARRAY + '[source]\nfrequency_hz = "433 MHz"', "source.frequency_hz: should be a number, not '433 MHz'"),
        (ARRAY + "[source]\nsnr_db = nan", "source.snr_db: "),
        (ARRAY + "[source]\nblock_samples = 99999999", "source.block_samples: should be less than or equal to 1048576"),
        (
            ARRAY + "[[source.emitter]]\nangel_deg = 1",
            "source.emitter[0].angel_deg: is an unknown key; did you mean angle_deg?",
        ),
        (ARRAY + "[estimator]\nwindow_s = 1e9", "estimator.window_s: should be less than or equal to 600"),
        (ARRAY + '[estimator]\nmethod = "best"', "estimator.method: should be one of pdp"),
        (ARRAY + BAND.format("a") * 2, "band[1].name: 'a' is used twice"),
        (ARRAY + "".join(map(BAND.format, range(129))), "band: is longer than the limit of 128"),
        (ARRAY + '[band]\nname = "a"', "double brackets"),
        (ARRAY + '[publish]\nendpoint = "5556"', "publish.endpoint: "),
        (ARRAY + '[http]\nlisten = "9556"', "http.listen: must be host:port"),
        (ARRAY + "[calibration]\nfile = []", "calibration.file: should be a file's path in quotes, or a list"),
        ("[array\n", "is not valid TOML"),
    ],
)
def test_errors_name_the_file_the_key_and_the_cause(load, text, message):
    with pytest.raises(InputError) as caught:
        load(text)
    assert "roof.toml: " in str(caught.value)
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_it_reads_what_windows_editors_save(load, encoding):
    assert load(('station = "Zürich"\n' + ARRAY).replace("\n", "\r\n"), encoding).station == "Zürich"


def test_paths_start_at_the_files_folder(load, tmp_path):
    assert load(ARRAY + '[estimator]\ntable = "roof.wpdp"').estimator.table == str(tmp_path / "roof.wpdp")


def test_a_band_outside_the_stream_is_refused_at_the_start(load):
    with pytest.raises(InputError, match=r"band 'a' .* is outside the stream, which covers 431\.8 to 434\.2 MHz"):
        preflight(load(ARRAY + "[source]\nfrequency_hz = 433e6\n" + BAND.format("a")))


def test_only_listening_beyond_loopback_gets_warnings(load):
    assert exposure_warnings(load(ARRAY)) == []
    wide = load(ARRAY + '[publish]\nendpoint = "tcp://*:5556"\n[http]\nlisten = "0.0.0.0:9556"')
    assert [warning.split()[0] for warning in exposure_warnings(wide)] == ["publish.endpoint", "http.listen"]


def test_every_key_is_documented():
    documented = set(re.findall(r"\w+", (Path(__file__).parents[2] / "docs" / "configuration.md").read_text()))
    assert {name for _, _, name in known_keys()} <= documented
