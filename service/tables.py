"""Where the daemon's WPDP table comes from: the configured file, or the user's cache folder."""

import contextlib
import hashlib
import logging
from pathlib import Path

import platformdirs

from ..estimation import InputError, Table
from ..estimation.geometry import Geometry
from ..estimation.table import FORMAT_VERSION
from .config import Config

log = logging.getLogger(__name__)


def configured_table(config: Config) -> Table | None:
    if config.estimator.table is None:
        return None
    table = Table.load(Path(config.estimator.table))
    low, high = config.array.fov_deg
    if problem := table.mismatch(tuple(config.array.positions_m), (low, high)):
        raise InputError(f"{config.estimator.table}: the table {problem}; run `pdpdoa table build` again")
    return table


def cached_table(geometry: Geometry) -> Table:
    """Build it once. A cache that is damaged or cannot be written costs only time."""
    key = repr((FORMAT_VERSION, geometry.positions_m, geometry.frequency_hz, geometry.fov_deg))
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
