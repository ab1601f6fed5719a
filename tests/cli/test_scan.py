import csv

import pytest

from pdpdoa.common.errors import InputError

from support.offline import make_config, write_sigmf
from support.running import rows, run
from support.spectra import CIRCLE_M, Sent, stream

ARRAY = f"[array]\npositions_m = {CIRCLE_M.tolist()}\n"


def test_estimate_lists_the_scan_s_signals_and_says_what_it_left_out(tmp_path, rng):
    sent = [Sent("carrier", 20e3 * index, 0, 50 * index, 30 - index) for index in range(1, 4)]
    path, config = write_sigmf(tmp_path / "r", stream(rng, sent, 0.2, rate_hz=2e5), rate_hz=2e5), tmp_path / "c.toml"
    config.write_text(ARRAY + "[scan]\nmax_signals = 2\n")
    result = run("estimate", path, "--config", config, "--format", "csv")
    found = [(row["band"], round(float(row["angle_deg"]))) for row in csv.DictReader(result.stdout.splitlines())]
    assert found == [("scan", 50), ("scan", 100)] * 4
    assert "left out 4 signals" in result.stderr
    assert "the scan gives none" in run("estimate", path, "--config", config, "--snapshots", code=2).stderr
    config.write_text(ARRAY + "[scan]\nmin_snr_db = 50\n")
    result = run("estimate", path, "--config", config, "--whole")
    assert (rows(result), "found no signal" in result.stderr) == ([], True)


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"scan": {"resolution_hz": 2.5}}, "scan.resolution_hz: must be from 36.621 to 37500 for 5 channels"),
        ({"scan": {"resolution_hz": 50}}, "window_s: is too short for the scan; at a resolution_hz of 48.83 it must"),
    ],
)
def test_a_resolution_that_cannot_work_is_refused_with_what_would(sections, words):
    with pytest.raises(InputError, match=words):
        make_config(**sections).check_stream((1e9, 2.4e6))


def test_only_a_scan_takes_the_name_scan():
    band = [{"name": "scan", "frequency_hz": 1e9, "bandwidth_hz": 1e4}]
    assert make_config(band=band).band_names == make_config(scan={}).band_names == ["scan"]
    with pytest.raises(ValueError, match="is the name of"):
        make_config(band=band, scan={})
