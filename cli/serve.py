"""`pdpdoa serve`, which runs the daemon, and `pdpdoa check`, which validates and explains its configuration."""

import logging
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pdpdoa.common.errors import InputError, prefix_errors

from .common import OptionalConfigFile, load, on_stop_signal

if TYPE_CHECKING:
    from pdpdoa.config.stored import Setup

log = logging.getLogger(__name__)

#: What `check` says when no calibration is set, by the kind of source.
NO_CALIBRATION = {
    "soapy": "none, so bearings are flagged uncalibrated; see `pdpdoa calibrate`",
    "sim": "none; the channels are taken as they are",
    "sigmf": "none; the channels are taken as they are",
}
#: What it says for the other kinds, which are all a KrakenSDR.
KRAKEN_ALIGNS_ITSELF = "none; the Kraken aligns its own channels, but not antennas and cables"


def serve(config: OptionalConfigFile = None) -> None:
    """Run the daemon."""
    # Until the source is open there is nothing to close, and no reason to finish compiling.
    on_stop_signal(lambda: os._exit(0))
    from pdpdoa.service.daemon import Daemon
    from pdpdoa.service.logs import log_to_stderr

    log_to_stderr(with_time=True)
    daemon = Daemon(load(config))

    def stop() -> None:
        if daemon.source_is_open or daemon.is_stopping:
            daemon.stop()
        else:
            os._exit(0)

    on_stop_signal(stop)
    with prefix_errors(config):
        daemon.run()
    if daemon.source_is_open:
        log.warning("leaving without closing the source, whose driver is stuck")
        os._exit(0)  # A normal exit would run the driver's clean-up, which would hang too.


def check(
    file: Annotated[Path | None, typer.Argument(help="The TOML configuration.")] = None,
    config: Annotated[Path | None, typer.Option("--config", "-c", help="The same as FILE.")] = None,
) -> None:
    """Check a configuration, and say what it means.

    It also reads the files that the configuration names. It starts nothing, and touches no radio.
    """
    if file and config:
        raise InputError("name one configuration, with or without --config")
    from pdpdoa.config.review import summarise, warnings_of
    from pdpdoa.drivers.recordings.replay import ReplaySource
    from pdpdoa.service.acquisition.sources import make_source
    from pdpdoa.service.preflight import check_settings, exposure_warnings

    path = file or config
    settings = load(path)
    source = settings.source
    with prefix_errors(path):
        setup = check_settings(settings)
        warnings = exposure_warnings(settings)
        tuning = source.frequency_hz, source.sample_rate_hz
        if source.kind == "sigmf" and not source.path:
            warnings.append(
                "source.path: is missing, so this serves for `estimate` and `calibrate`, but not for `serve`"
            )
        else:
            driver = make_source(settings)
            if isinstance(driver, ReplaySource):
                # A recording is judged at its highest frequency, where the array is most ambiguous.
                tuning = max((recorded.frequency_hz, recorded.sample_rate_hz) for recorded in driver.recording.tunings)
        topics, array_warning = summarise(settings, tuning, _calibration_text(setup))
    for warning in filter(None, [*warnings, *warnings_of(settings), array_warning]):
        print(f"WARNING {warning}", file=sys.stderr)
    print(
        f"{path or 'the default configuration'}: ok: {len(settings.array.positions_m)} elements, "
        f"source {source.kind}, bands {', '.join(settings.band_names)}"
    )
    for topic, text in topics.items():
        print(f"  {topic + ':':13}{text}")


def _calibration_text(setup: "Setup") -> str:
    """Which calibrations are set, and their state at the start if the tuning is known."""
    from pdpdoa.calibration.active import ActiveCalibration
    from pdpdoa.drivers.source import Tuning

    config = setup.config
    settings = config.calibration
    calibration = ActiveCalibration(settings)
    if config.fixed_tuning:
        tuning = Tuning(*config.fixed_tuning, aligned=False if config.source.kind == "soapy" else None)
        calibration.follow(tuning, setup.calibrations.choose(tuning))  # It logs its warnings.
    parts = list(settings.file)
    if settings.pilot_band:
        parts.append(f"a pilot in the band {settings.pilot_band}")
    if not parts:
        return NO_CALIBRATION.get(config.source.kind, KRAKEN_ALIGNS_ITSELF)
    if config.fixed_tuning:
        return f"{' and '.join(parts)}; {calibration.state} at the start: {calibration.reason}"
    return f"{' and '.join(parts)}; whether it suits the tuning shows once samples flow"
