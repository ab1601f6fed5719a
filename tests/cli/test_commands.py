import csv
import io
import json

import numpy as np
import pytest

from support.crowds import crowd
from support.offline import ARRAY_TOML, POSITIONS_M, estimate, make_config, write_sigmf
from support.running import on_terminal, rows, run
from support.signals import ARRAYS, noise, scene


@pytest.fixture
def config(tmp_path):
    (tmp_path / "c.toml").write_text('station = "=roof"\n' + ARRAY_TOML)
    return tmp_path / "c.toml"


def test_table_build_and_show(tmp_path, config):
    (tmp_path / "big.toml").write_text(
        f"[array]\npositions_m = {ARRAYS['r1-8'].tolist()}\n[source]\nfrequency_hz = 1e9"
    )
    run("table", "build", "--config", tmp_path / "big.toml", "-o", tmp_path / "big.wpdp")
    shown = run("table", "show", tmp_path / "big.wpdp").stdout
    assert "all pairs:  515" in shown
    assert "neighbours: 45" in shown
    config.write_text(ARRAY_TOML + '[estimator]\ntable = "big.wpdp"')
    assert "big.wpdp: the table was made for another geometry" in run("check", "--config", config, code=2).stderr


def test_estimate_as_json_lines_csv_and_snapshots(tmp_path, config, rng):
    path = write_sigmf(tmp_path / "r", scene(rng, POSITIONS_M, -41, 250_000))
    bearings = rows(run("estimate", path, "--config", config))
    assert [bearing["samples"] for bearing in bearings] == [120_000, 120_000, 10_000]
    assert "latency_s" not in bearings[0]
    (row,) = csv.DictReader(io.StringIO(run("estimate", path, "--config", config, "--whole", "--format", "csv").stdout))
    assert (row["station"], row["samples"]) == ("'=roof", "250000")
    assert float(row["angle_deg"]) == pytest.approx(-41, abs=0.01)

    iq = scene(rng, POSITIONS_M, -41, 500)
    iq[1, 7] = np.nan
    snapshots = rows(run("estimate", write_sigmf(tmp_path / "s", iq), "--config", config, "--snapshots"))
    assert [index for index, row in enumerate(snapshots) if row["angle_deg"] is None] == [7]
    assert snapshots[499]["time_ns"] == round(499e9 / 2.4e6)


def test_json_and_csv_hold_every_source(tmp_path, config, rng):
    path = write_sigmf(tmp_path / "r", crowd(rng, POSITIONS_M, [[-41, 20]])[0])
    (bearing,) = rows(run("estimate", path, "--config", config))
    assert [source["angle_deg"] for source in bearing["sources"]] == pytest.approx([-41, 20], abs=0.1)
    (row,) = csv.DictReader(io.StringIO(run("estimate", path, "--config", config, "--format", "csv").stdout))
    assert json.loads(row["sources"]) == bearing["sources"]


def test_only_whole_answers_on_noise(tmp_path, config, rng):
    path = write_sigmf(tmp_path / "r", 0.01 * noise(rng, 5, 20_000))
    result = run("estimate", path, "--config", config)
    assert result.stdout == ""
    assert "squelch" in result.stderr
    (bearing,) = rows(run("estimate", path, "--config", config, "--whole"))
    assert {"weak", "ambiguous"} <= set(bearing["flags"])
    config.write_text(ARRAY_TOML + '[[band]]\nname = "b"\nfrequency_hz = 1e9\nbandwidth_hz = 100')
    assert "too short" in run("estimate", path, "--config", config, "--whole", code=2).stderr


def test_measured_recordings(shared, tmp_path):
    folder = shared / "recordings" / "powder_ula4"
    config = make_config(
        json.loads((folder / "geometry.json").read_text())["positions_m"], array={"fov_deg": [-32, 32]}
    )
    errors_deg = [
        estimate(folder / row["recording"], config, whole=True)[0]["angle_deg"] - float(row["angle_deg"])
        for row in csv.DictReader((folder / "truth.csv").read_text().splitlines())
    ]
    assert len(errors_deg) == 8
    assert np.sqrt(np.mean(np.square(errors_deg))) <= 2.35


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["serve", "--config", "absent.toml"], "absent.toml: cannot be read"),
        (["estimate", "absent", "--config", "c.toml"], "absent: no such recording"),
        (["table", "show", "c.toml"], "c.toml: is damaged"),
        (["listen", "5556"], "should look like"),
        (["estimate"], "Missing argument"),
        (["listen", "--topic", "bearings/"], "no topic starts with"),
        (["table", "build", "-c", "c.toml", "-o", "c.toml"], "is not replaced"),
        (["calibrate", "-c", "c.toml", "live@0", "-o", "absent/c.json"], "absent: no such folder"),
    ],
)
def test_bad_input_exits_with_2(arguments, words, config):
    assert words in run(*arguments, code=2, cwd=config.parent).stderr


def test_listen_in_a_pipe_and_on_a_terminal(serve):
    emitter = "emitter = [{ angle_deg = 20, snr_db = 30, echo = [{ angle_deg = -35 }] }]"
    daemon = serve('station = "[red]roof"\n' + ARRAY_TOML + "[source]\nsample_rate_hz = 200e3\n" + emitter)
    lines = rows(run("listen", daemon.endpoint, "--count", 3))
    assert [round(line["angle_deg"], 1) for line in lines] == [20] * 3

    assert "[red]roof" in on_terminal(r"\+20\.00°.*source 2.*-35\.00°.*echo", "listen", daemon.endpoint)
