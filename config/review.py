"""Reviews a valid configuration for `pdpdoa check`: warnings of probable mistakes, and a summary in plain words."""

from collections.abc import Iterator

from pdpdoa.common.errors import InputError
from pdpdoa.common.units import format_hertz
from pdpdoa.drivers.settings import HeimdallSettings, KrakenSuiteSettings, SigmfSettings, SimSettings
from pdpdoa.estimation.arrays.layout import as_xyz, distances, is_line
from pdpdoa.estimation.arrays.model import ArrayModel

from .schema import Config
from .unit_errors import bandwidth_unit_error, frequency_unit_error, rate_unit_error

#: With a higher sidelobe, small phase errors put bearings in the wrong lobe.
MAX_SAFE_SIDELOBE = 0.9
#: A smaller array measures coarsely, and its antennas couple.
MIN_APERTURE_WAVELENGTHS = 0.25
#: A window with fewer independent samples than this is hardly what anyone wants.
MIN_USUAL_WINDOW_SAMPLES = 16
#: A KrakenSDR loses samples at any higher rate.
KRAKEN_MAX_RATE_HZ = 2.56e6
#: The low end of a KrakenSDR's tuning range.
KRAKEN_MIN_FREQUENCY_HZ = 24e6
#: The high end of that range.
KRAKEN_MAX_FREQUENCY_HZ = 1766e6
#: An array's size is judged at this, the low end of usual frequencies, if the configuration gives no frequency.
FALLBACK_FREQUENCY_HZ = 145e6


def warnings_of(config: Config) -> list[str]:
    """Values that are probably not meant. They never stop a command, since an unusual station may need each one."""
    return [warning for warning in _possible_warnings(config) if warning]


def _possible_warnings(config: Config) -> Iterator[str | None]:
    source = config.source
    yield config.array.too_large_at(config.highest_frequency_hz or FALLBACK_FREQUENCY_HZ)
    if source.frequency_hz:
        yield frequency_unit_error("source.frequency_hz", source.frequency_hz, config.array.positions_m)
    if isinstance(source, HeimdallSettings | KrakenSuiteSettings):
        yield from _kraken_warnings(source)
    elif source.sample_rate_hz and not config.window_fits(source.sample_rate_hz):
        yield rate_unit_error(source.sample_rate_hz)
    tuning = _initial_kraken_tuning(config)
    for index, band in enumerate(config.band):
        problem = band.outside(*tuning) if tuning else None
        if tuning and problem:
            yield f"{problem}; {config.band_advice(index, tuning)}"
        else:
            yield config.band_unit_error(index, tuning)
        if band.bandwidth_hz * config.estimator.window_s < MIN_USUAL_WINDOW_SAMPLES:
            yield bandwidth_unit_error(f"band[{index}].bandwidth_hz", band.bandwidth_hz)


def _initial_kraken_tuning(config: Config) -> tuple[float, float] | None:
    """A Kraken's frequency and rate, which may yet change. Other sources' are checked once they are known."""
    source = config.source
    if not (isinstance(source, HeimdallSettings | KrakenSuiteSettings) and source.frequency_hz):
        return None
    # Heimdall reports its own rate.
    rate_hz = source.sample_rate_hz if isinstance(source, KrakenSuiteSettings) else KRAKEN_MAX_RATE_HZ
    return source.frequency_hz, min(rate_hz, KRAKEN_MAX_RATE_HZ)


def _kraken_warnings(source: HeimdallSettings | KrakenSuiteSettings) -> Iterator[str | None]:
    if source.frequency_hz and not KRAKEN_MIN_FREQUENCY_HZ <= source.frequency_hz <= KRAKEN_MAX_FREQUENCY_HZ:
        given = format_hertz(source.frequency_hz)
        low, high = format_hertz(KRAKEN_MIN_FREQUENCY_HZ), format_hertz(KRAKEN_MAX_FREQUENCY_HZ)
        yield f"source.frequency_hz: is {given}, and a KrakenSDR tunes from {low} to {high}"
    if source.sample_rate_hz:
        yield rate_unit_error(source.sample_rate_hz)
        if source.sample_rate_hz > KRAKEN_MAX_RATE_HZ:
            given, limit = format_hertz(source.sample_rate_hz, "S/s"), format_hertz(KRAKEN_MAX_RATE_HZ, "S/s")
            yield f"source.sample_rate_hz: is {given}, and a KrakenSDR gives at most {limit}; its usual rate is 2.4e6"


def summarise(
    config: Config, tuning: tuple[float | None, float | None], calibration: str
) -> tuple[dict[str, str], str | None]:
    """A summary by topic, and any warning about the array. `tuning` is the frequency and the rate, where known."""
    tuned_hz, rate_hz = tuning
    model = None
    warning = None
    verdict = "none without a frequency; see `pdpdoa array check --help`"
    frequency_hz = config.highest_frequency_hz if config.band else tuned_hz
    if frequency_hz:
        try:
            model = config.array.at(frequency_hz)
            warning = model.ambiguity_warning()
            verdict = _verdict(model)
        except InputError as error:  # The stream may never be at this frequency.
            warning = str(error)
            verdict = f"gives no bearings at {format_hertz(frequency_hz)}"
    topics = {
        "source": _source_in_words(config),
        "frequency": _tuning_in_words(tuned_hz, rate_hz),
        "array": array_in_words(config, model),
        "verdict": verdict,
        "bands": _bands_in_words(config),
        "calibration": calibration,
        "location": _location_in_words(config),
    }
    return topics, warning


def _tuning_in_words(frequency_hz: float | None, rate_hz: float | None) -> str:
    text = format_hertz(frequency_hz) if frequency_hz else "whatever the receiver is tuned to"
    if rate_hz:
        text += f", at {format_hertz(rate_hz, 'S/s')}"
    return text


def _bands_in_words(config: Config) -> str:
    parts = [
        f"{band.name} at {format_hertz(band.frequency_hz)}, {format_hertz(band.bandwidth_hz)} wide"
        for band in config.band
    ]
    if config.scan:
        parts.append("a scan of the whole stream")
    return "; ".join(parts) or "the whole stream as one"


def _source_in_words(config: Config) -> str:
    source = config.source
    if isinstance(source, SimSettings):
        return "the simulator"
    if isinstance(source, SigmfSettings):
        if source.path:
            return f"the recording {', '.join(source.path)}"
        return "recordings that are named on the command line"
    if isinstance(source, HeimdallSettings | KrakenSuiteSettings):
        return f"a KrakenSDR through {'Heimdall' if source.kind == 'heimdall' else 'its suite'} at {source.address}"
    return f"the SoapySDR device {source.args}" if source.args else "the first SoapySDR device that is found"


def array_in_words(config: Config, model: ArrayModel | None) -> str:
    array = config.array
    if array.circle:
        shape = "a circle"
        size = f"a radius of {array.circle.radius_m:g} m"
    else:
        shape = "a line" if is_line(array.positions_m) else "a plane"
        size = f"a span of {distances(as_xyz(array.positions_m)).max():.4g} m"
    text = f"{shape} of {len(array.positions_m)} antennas with {size}"
    if model:
        text += f", which is {model.aperture_wavelengths:.3g} wavelengths across at {format_hertz(model.frequency_hz)}"
    return text


def _verdict(model: ArrayModel) -> str:
    """Judge the array by its aperture and peak sidelobe, which compiles no kernel. `pdpdoa array check` simulates."""
    if model.ambiguity_warning():
        return "ambiguous: different directions look the same to it"
    field = "all round" if model.is_all_round else "from {:g}° to {:g}°".format(*model.fov_deg)
    if model.aperture_wavelengths < MIN_APERTURE_WAVELENGTHS:
        return f"unambiguous {field}, but small for this frequency, so its bearings are coarse"
    if model.highest_sidelobe > MAX_SAFE_SIDELOBE:
        return f"unambiguous {field}, but a sidelobe of {model.highest_sidelobe:.2f} needs a careful calibration"
    return f"good: unambiguous {field}, with low sidelobes"


def _location_in_words(config: Config) -> str:
    """It names the hemispheres, so that swapped coordinates or a lost sign show."""
    settings = config.location
    parts = []
    if settings.latitude_deg is not None and settings.longitude_deg is not None:
        north_or_south = "S" if settings.latitude_deg < 0 else "N"
        east_or_west = "W" if settings.longitude_deg < 0 else "E"
        parts.append(f"{abs(settings.latitude_deg):.5f}° {north_or_south}")
        parts.append(f"{abs(settings.longitude_deg):.5f}° {east_or_west}")
    if settings.heading_deg is not None:
        parts.append(f"facing {settings.heading_deg % 360:g}° from true north")
    if settings.gpsd:
        parts.append(f"gpsd at {settings.gpsd}")
    return ", ".join(parts) or "none, so bearings count from the array's forward alone"
