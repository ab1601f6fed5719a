"""Other people's recordings of real arrays, which docs/performance.md credits. They are not part of the project."""

import csv
import functools
import json
from pathlib import Path
from typing import Any

import numpy as np

from .product import Bearing, Product, command
from .tally import Scene, Tally

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "recordings"
#: A source is found if its bearing is right to this. The labels themselves are off by several degrees.
WITHIN_DEG = 10.0
#: Each second of a joined recording is from another direction.
EACH_SECOND = {"window_s": 1}


def _rows(name: str, file: str = "truth.csv") -> list[dict[str, str]]:
    return list(csv.DictReader((FOLDER / name / file).read_text().splitlines()))


def _configure(product: Product, name: str, **sections: Any) -> Path:
    geometry = json.loads((FOLDER / name / "geometry.json").read_text())
    array = {key: geometry[key] for key in ("fov_deg", "elevation_deg") if key in geometry} | sections.pop("array", {})
    return product.configure(geometry["positions_m"], array=array, **sections)


def _calibrate(product: Product, name: str, *arguments: object) -> dict[str, str]:
    """Returns the `[calibration]` section that uses the result."""
    path = product.folder / "calibration.json"
    command("calibrate", *arguments, "--config", _configure(product, name), "--output", path)
    return {"file": str(path)}


def _tally(bearings: list[Bearing], truths: list[dict[str, str]]) -> Tally:
    tally = Tally(remark=f"{sum(bool(bearing['flags']) for bearing in bearings)} of {len(bearings)} flagged")
    for bearing, truth in zip(bearings, truths, strict=True):
        tally.add_window([bearing], [float(truth["angle_deg"])], WITHIN_DEG)
    return tally


def _file_by_file(product: Product, name: str, truths: list[dict[str, str]], **sections: Any) -> Tally:
    config = _configure(product, name, **sections)
    return _tally([product.estimate(FOLDER / name / row["recording"], config, "--whole")[0] for row in truths], truths)


def powder_row(rng: np.random.Generator, product: Product) -> Tally:
    return _file_by_file(product, "powder_ula4", _rows("powder_ula4"))


def powder_panel(rng: np.random.Generator, product: Product) -> Tally:
    name = "powder_panel"
    array = {"fov_deg": [-30, 80], "elevation_deg": [-65, -30]}
    bearings = product.estimate(
        FOLDER / name / "clients", _configure(product, name, array=array, estimator=EACH_SECOND)
    )
    truths = _rows(name)
    tally = _tally(bearings, truths)
    errors_deg = [one["elevation_deg"] - float(row["elevation_deg"]) for one, row in zip(bearings, truths, strict=True)]
    tally.remark += f"; elevation {np.sqrt(np.mean(np.square(errors_deg))):.2f}° rms"
    return tally


def bluetooth_circle(rng: np.random.Generator, product: Product) -> Tally:
    name = "ble_circle8"
    return _tally(
        product.estimate(FOLDER / name / "field", _configure(product, name, estimator=EACH_SECOND)), _rows(name)
    )


def rfsoc(references_deg: range, rng: np.random.Generator, product: Product) -> Tally:
    """Calibrated at these angles, with a measured response if they are several, and scored at the others."""
    name = "rfsoc_ula4"
    references = []
    others = []
    for row in _rows(name):
        if float(row["angle_deg"]) in references_deg:
            references.append(f"{FOLDER / name / row['recording']}@{row['angle_deg']}")
        else:
            others.append(row)
    options = ["--fit-response"] if len(references) > 1 else []
    return _file_by_file(product, name, others, calibration=_calibrate(product, name, *references, *options))


def router(options: list[str], rng: np.random.Generator, product: Product) -> Tally:
    """Calibrated at 14 of its angles, and scored at the others."""
    name = "talon_sweep"
    recording = FOLDER / name / "sweep"
    calibration = _calibrate(product, name, f"{recording}@{FOLDER / name / 'references.csv'}", *options)
    bearings = product.estimate(recording, _configure(product, name, calibration=calibration, estimator=EACH_SECOND))
    references = _rows(name, "references.csv")
    pairs = [(bearing, row) for bearing, row in zip(bearings, _rows(name), strict=True) if row not in references]
    return _tally([bearing for bearing, _ in pairs], [row for _, row in pairs])


SCENES: dict[str, Scene] = {
    "POWDER, a row of 4": powder_row,
    "POWDER, the panel of 24": powder_panel,
    "Bluetooth, a circle of 8": bluetooth_circle,
    "RFSoC, calibrated at 0°": functools.partial(rfsoc, range(1)),
    "RFSoC, a response to ±60°": functools.partial(rfsoc, range(-60, 61, 20)),
    "RFSoC, a response to ±50°": functools.partial(rfsoc, range(-50, 51, 20)),
    "router, calibrated": functools.partial(router, []),
    "router, a measured response": functools.partial(router, ["--fit-response"]),
}
