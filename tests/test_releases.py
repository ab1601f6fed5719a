"""Configurations and command lines that earlier releases accepted still work."""

import json
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest
import typer.main
from typer.testing import CliRunner

from pdpdoa.cli.app import app
from pdpdoa.config.file import known_keys

from support.offline import write_sigmf
from support.signals import scene, tone

RELEASES = sorted((Path(__file__).parent / "samples").glob("release-*.toml"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def release(request):
    return tomllib.loads(request.param.read_text())


def write_recordings(folder, rng):
    """A carrier from 20°, for 0.2 s and for 80 samples."""
    iq = scene(rng, [0.0, 0.06, 0.36, 0.6], 20, 9600, waveform=tone(9600, 10 / 48e3))
    write_sigmf(folder / "at20", iq, rate_hz=48e3)
    write_sigmf(folder / "brief", iq[:, :80], rate_hz=48e3)
    shutil.copy(folder / "at20.sigmf-data", folder / "at20.cf32")


def test_its_command_lines_run_and_give_the_right_bearings(release, tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    write_recordings(tmp_path, rng)
    for name, text in release["files"].items():
        (tmp_path / name).write_text(text)
    for command in release["commands"]:
        result = CliRunner().invoke(app, shlex.split(command))
        assert result.exit_code == 0, (command, result.exception, result.output)
        if command.startswith("estimate") and "csv" not in command:
            angles_deg = [json.loads(line)["angle_deg"] for line in result.stdout.splitlines()]
            assert angles_deg, command
            assert angles_deg == pytest.approx([20] * len(angles_deg), abs=0.2), command


def test_its_options_and_keys_are_still_there(release):
    for name, options in release["options"].items():
        command = typer.main.get_command(app)
        for word in name.split():
            command = command.commands[word]
        assert set(options.split()) <= {option for parameter in command.params for option in parameter.opts}, name
    keys = {".".join(filter(None, [kind, *section, name])) for section, kind, name in known_keys()}
    assert set(release["keys"]) <= keys
