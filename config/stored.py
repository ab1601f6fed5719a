"""What processing needs from disk: the calibrations, and the table from its file or from the user's cache folder."""

import contextlib
import dataclasses
import hashlib
import logging
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from pdpdoa.calibration.library import CalibrationLibrary
from pdpdoa.common.errors import InputError
from pdpdoa.estimation import Table
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.pdp.table import FORMAT_VERSION

from .schema import Config

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Setup:
    """A configuration together with the files that it names."""

    config: Config
    table: Table | None
    calibrations: CalibrationLibrary

    @classmethod
    def read(cls, config: Config) -> "Setup":
        table, array = _configured_table(config), config.array
        return cls(config, table, CalibrationLibrary.read(config.calibration.file, array.positions_m, array.rows))

    def reloaded(self) -> "Setup":
        """With the calibration files as they are now. It is the same object if none was written since."""
        calibrations = self.calibrations.reloaded()
        return self if calibrations is self.calibrations else dataclasses.replace(self, calibrations=calibrations)


def _configured_table(config: Config) -> Table | None:
    if config.estimator.table is None:
        return None
    table = Table.load(Path(config.estimator.table))
    if problem := table.mismatch(config.array.positions_m, config.array.fov_deg, config.array.elevation_deg):
        raise InputError(f"{config.estimator.table}: the table {problem}; run `pdpdoa table build` again")
    return table


def cached_table(model: ArrayModel) -> Table:
    """Build it once. A cache that is damaged or cannot be written costs only time."""
    key = hashlib.sha256(repr((FORMAT_VERSION, model)).encode()).hexdigest()[:16]
    path = platformdirs.user_cache_path("pdpdoa") / f"{key}.wpdp"
    with contextlib.suppress(InputError):
        table = Table.load(path)
        if table.geometry == model:
            return table
    table = Table.build(model)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        table.save(path)
    except OSError as error:
        log.info("the table is not cached: %s", error)
    return table
