"""Everything that can be checked about a configuration without touching a radio or a port."""

import contextlib

from pdpdoa.common.addresses import split_address
from pdpdoa.common.errors import InputError
from pdpdoa.config.schema import Config
from pdpdoa.config.stored import Setup
from pdpdoa.drivers.source import Source
from pdpdoa.estimation.arrays.layout import is_line
from pdpdoa.estimation.estimator import ModelEstimator, check_method

from .acquisition.sources import make_source
from .stream.curve import read_key
from .stream.endpoints import is_local, is_loopback


def preflight(config: Config) -> tuple[Source, Setup]:
    """Read every file that the configuration names, once. The source is not yet opened."""
    setup = check_settings(config)
    return make_source(config, setup.calibrations.needs_raw_phases), setup


def check_settings(config: Config) -> Setup:
    """Check all but the source's settings."""
    setup = Setup.read(config)
    if config.publish.secret_key_file:
        read_key(config.publish.secret_key_file, "secret")
    for path in config.publish.allowed_keys:
        read_key(path)
    array = config.array
    is_measured = any(calibration.response for calibration in setup.calibrations)
    check_method(config.estimator.method, is_line(array.positions_m), bool(array.elevation_deg), is_measured)
    if tuning := config.fixed_tuning:
        config.check_stream(tuning)
        if config.estimator.method != "pdp":  # The others do not suit every array.
            ModelEstimator(config.array.at(tuning[0]), config.estimator.method)
    return setup


def warm_up(setup: Setup) -> None:
    """Compile the kernels that this configuration can need, and study its array, so that no samples wait for that."""
    from pdpdoa.common.simd.compiler_pool import prepare
    from pdpdoa.processing.kernels import kernels_for

    from .acquisition.kernels import input_kernels

    config = setup.config
    prepare(*kernels_for(setup), *input_kernels(config.source))
    for band in config.band:  # A plane keeps what it finds of its sidelobes.
        with contextlib.suppress(InputError):  # The plan leaves such a band idle, and says why.
            config.array.at(band.frequency_hz).ambiguity_warning()


def exposure_warnings(config: Config) -> list[str]:
    warnings = []
    if not is_local(config.publish.endpoint) and not config.publish.secret_key_file:
        warnings.append(
            f"publish.endpoint {config.publish.endpoint} is not loopback and has no encryption, so anyone who can "
            "reach it can read the bearings; set publish.secret_key_file and publish.allowed_keys"
        )
    if not is_loopback(split_address(config.http.listen)[0]):
        warnings.append(
            f"http.listen {config.http.listen} is not loopback and has no authentication, so anyone who can "
            "reach it can see the bearings; put a reverse proxy or an SSH tunnel in front"
        )
    return warnings
