"""What the pipeline reads from disk: the calibration, and the table from its file or the user's cache folder."""

import contextlib
import hashlib
import logging
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from pdpdoa.calibration.active import ActiveCalibration
from pdpdoa.common.errors import InputError
from pdpdoa.estimation import Table
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.pdp.table import FORMAT_VERSION

from .schema import Config

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stored:
    table: Table | None
    calibration: ActiveCalibration

    @classmethod
    def read(cls, config: Config) -> "Stored":
        array = config.array
        return cls(_configured_table(config), ActiveCalibration(config.calibration, array.positions_m, array.rows))


def _configured_table(config: Config) -> Table | None:
    if config.estimator.table is None:
        return None
    table = Table.load(Path(config.estimator.table))
    if problem := table.mismatch(config.array.positions_m, config.array.fov_deg, config.array.elevation_deg):
        raise InputError(f"{config.estimator.table}: the table {problem}; run `pdpdoa table build` again")
    return table


def cached_table(geometry: ArrayModel) -> Table:
    """Build it once. A cache that is damaged or cannot be written costs only time."""
    key = repr((FORMAT_VERSION, geometry))
    path = platformdirs.user_cache_path("pdpdoa") / f"{hashlib.sha256(key.encode()).hexdigest()[:16]}.wpdp"
    with contextlib.suppress(InputError):
        table = Table.load(path)
        if table.geometry == geometry:
            return table
    table = Table.build(geometry)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        table.save(path)
    except OSError as error:
        log.info("the table is not cached: %s", error)
    return table
