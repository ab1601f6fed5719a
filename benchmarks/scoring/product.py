"""Runs the product through its public interface alone, so that any commit can be scored."""

import contextlib
import io
import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pdpdoa.cli.app import app

Bearing = dict[str, Any]
Result = TypeVar("Result")

#: The tuning of every simulated scene.
FREQUENCY_HZ = 1e9
#: The sample rate, unless a scene gives another.
RATE_HZ = 2.4e6


class Product:
    """One scene's use of the product. It adds up the processor time that the product takes."""

    def __init__(self) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        self.folder = Path(self._scratch.name)
        self.cpu_s = 0.0

    def timed(self, job: Callable[[], Result]) -> Result:
        """The job runs twice and the shorter time counts, since the first run may compile kernels."""
        times_s = []
        for _ in range(2):
            began_s = time.process_time()
            result = job()
            times_s.append(time.process_time() - began_s)
        self.cpu_s += min(times_s)
        return result

    def configure(self, positions_m: Any, **sections: Any) -> Path:
        """Writes a configuration with these sections, whose `array` gets the positions."""
        sections["array"] = {"positions_m": np.array(positions_m, float).tolist()} | sections.get("array", {})
        path = self.folder / "scene.toml"
        path.write_text("".join(f"{name} = {_toml(keys)}\n" for name, keys in sections.items()))
        return path

    def estimate(self, recording: Path, config: Path, *options: object) -> list[Bearing]:
        printed = self.timed(lambda: command("estimate", recording, "--config", config, *options))
        return [json.loads(line) for line in printed.splitlines()]

    def bearings(self, iq: NDArray[Any], positions_m: Any, rate_hz: float = RATE_HZ, **sections: Any) -> list[Bearing]:
        """Those of samples [channels, samples], with `offset_hz` from the tuning and `start_s` and `stop_s` added."""
        path = self.folder / "scene.cf32"
        np.ascontiguousarray(iq.T, "<c8").tofile(path)
        tuning = "--frequency-hz", FREQUENCY_HZ, "--sample-rate-hz", rate_hz, "--file-channels", len(iq)
        bearings = self.estimate(path, self.configure(positions_m, **sections), *tuning)
        for bearing in bearings:
            bearing["offset_hz"] = bearing["frequency_hz"] - FREQUENCY_HZ
            bearing["start_s"] = bearing["time_ns"] / 1e9
            bearing["stop_s"] = bearing["start_s"] + bearing["samples"] / bearing["sample_rate_hz"]
        return bearings


def command(*arguments: object) -> str:
    """Runs a `pdpdoa` command in this process, so that starting Python is no part of its cost. Returns its output."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
        app(list(map(str, arguments)), standalone_mode=False)
    return printed.getvalue()


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value)
