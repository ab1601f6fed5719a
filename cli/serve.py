"""`pdpdoa serve` and `pdpdoa check`."""

import logging
import os
import sys
from typing import TYPE_CHECKING

from pdpdoa.common.errors import blaming

from .common import OptionalConfigFile, load, on_stop_signal

if TYPE_CHECKING:
    from pdpdoa.location.settings import LocationSettings

log = logging.getLogger(__name__)


def serve(config: OptionalConfigFile = None) -> None:
    """Run the daemon."""
    # Until the source is open there is nothing to close, and no reason to finish compiling.
    on_stop_signal(lambda: os._exit(0))
    from pdpdoa.service.daemon import Daemon
    from pdpdoa.service.logs import log_to_stderr

    log_to_stderr(with_time=True)
    daemon = Daemon(load(config))
    on_stop_signal(lambda: daemon.stop() if daemon.source_is_open or daemon.is_stopping else os._exit(0))
    with blaming(config):
        daemon.run()
    if daemon.source_is_open:
        log.warning("leaving without closing the source, whose driver is stuck")
        os._exit(0)  # The library's own clean-up would wait for that call too.


def check(config: OptionalConfigFile = None) -> None:
    """Check a configuration and the files that it names, without starting anything."""
    from pdpdoa.drivers.source import Tuning
    from pdpdoa.service.preflight import exposure_warnings, preflight

    settings = load(config)
    with blaming(config):
        _, stored = preflight(settings)
        warnings = exposure_warnings(settings)
        if tuning := settings.fixed_tuning:
            warnings.append(settings.array.at(tuning[0]).ambiguity_warning() or "")
            aligned = False if settings.source.kind == "soapy" else None
            stored.calibration.follow(Tuning(*tuning, aligned=aligned), reopened=False)
    for warning in filter(None, warnings):
        print(f"WARNING {warning}", file=sys.stderr)
    print(
        f"{config or 'the default configuration'}: ok: {len(settings.array.positions_m)} elements, "
        f"source {settings.source.kind}, bands {', '.join(settings.band_names)}{_location(settings.location)}"
    )


def _location(settings: "LocationSettings") -> str:
    """In words, so that a swapped pair or a lost sign shows."""
    parts = []
    if settings.latitude_deg is not None and settings.longitude_deg is not None:
        north, east = settings.latitude_deg, settings.longitude_deg
        parts.append(f"at {abs(north):.5f}° {'NS'[north < 0]} {abs(east):.5f}° {'EW'[east < 0]}")
    if settings.heading_deg is not None:
        parts.append(f"heading {settings.heading_deg % 360:g}°")
    return "".join(f", {part}" for part in parts + [f"gpsd at {settings.gpsd}"] * bool(settings.gpsd))
