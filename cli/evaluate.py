"""`pdpdoa evaluate paper` and `pdpdoa evaluate array`: run the Monte Carlo comparison of `analysis.evaluation`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pdpdoa.common.errors import InputError

from .common import ConfigFile, FrequencyOption, load_array_model, output_folder, progress

if TYPE_CHECKING:
    from pdpdoa.analysis.evaluation import Case

#: The largest --angle-deg of either sign. It allows one cycle more, for a sector that crosses ±180°.
MAX_ANGLE_DEG = 540

Folder = Annotated[
    Path, typer.Option("--output", "-o", help="The folder for the tables and plots.", callback=output_folder)
]
Trials = Annotated[int, typer.Option(min=1, max=10**7, help="Snapshots for each point.")]
Seed = Annotated[int, typer.Option(min=0)]


def paper(output: Folder, trials: Trials = 1000, seed: Seed = 0) -> None:
    """Run the paper's experiment, and gross errors across the field, on its six arrays."""
    from pdpdoa.analysis.evaluation import paper_cases

    _run(paper_cases(), trials, seed, output)


def array(
    config: ConfigFile,
    output: Folder,
    trials: Trials = 1000,
    seed: Seed = 0,
    frequency_hz: FrequencyOption = None,
    angle_deg: Annotated[float | None, typer.Option(help="Default: where 40 lies in a field of ±70.")] = None,
) -> None:
    """Run the same two experiments on your own array."""
    geometry = load_array_model(config, frequency_hz)
    low, high = geometry.fov_deg
    if angle_deg is None:
        angle_deg = round(low + (high - low) * 11 / 14, 1)  # The paper's 40° lies 110° into its field of 140°.
    if not (abs(angle_deg) <= MAX_ANGLE_DEG and (angle_deg - low) % 360 <= high - low):
        raise InputError(f"--angle-deg must lie in the field, from {low:g} to {high:g}")
    from pdpdoa.analysis.evaluation import Case, snr_range_db

    _run([Case("own", geometry, snr_range_db(-10, 40), angle_deg)], trials, seed, output)


def _run(cases: "list[Case]", trials: int, seed: int, folder: Path) -> None:
    from pdpdoa.analysis.evaluation import evaluate

    with progress("evaluating", sum(len(case.snrs_db) for case in cases)) as advance:
        evaluate(cases, trials, seed, folder, advance)
    for name in ("rmse.csv", "rmse.png", "gross-errors.csv", "gross-errors.png", "multiplications.csv"):
        print(folder / name)
