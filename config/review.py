"""What `pdpdoa check` says of a valid configuration: its warnings, and in plain words what it understood."""

from collections.abc import Iterator

from pdpdoa.common.errors import InputError
from pdpdoa.common.units import in_hertz
from pdpdoa.drivers.settings import HeimdallSettings, KrakenSuiteSettings, SigmfSettings, SimSettings
from pdpdoa.estimation.arrays.layout import as_xyz, distances, is_line
from pdpdoa.estimation.arrays.model import ArrayModel

from .schema import Config
from .unit_errors import bandwidth_unit_error, frequency_unit_error, rate_unit_error

#: With a higher sidelobe, small phase errors put bearings in the wrong lobe.
SAFE_SIDELOBE = 0.9
#: A smaller array measures coarsely, and its antennas couple.
SMALL_WAVELENGTHS = 0.25
#: A window with fewer independent samples than this is hardly what anyone wants.
FEW_SAMPLES = 16
#: A KrakenSDR loses samples at any higher rate.
KRAKEN_RATE_HZ = 2.56e6
KRAKEN_RANGE_HZ = 24e6, 1766e6
#: An array is judged at this if the configuration gives no frequency.
LOW_USUAL_HZ = 145e6


def warnings_of(config: Config) -> list[str]:
    """Values that are probably not meant. They never stop a command, since an unusual station may need each one."""
    return [warning for warning in _possible_warnings(config) if warning]


def _possible_warnings(config: Config) -> Iterator[str | None]:
    source = config.source
    yield config.array.too_large_at(config.highest_frequency_hz or LOW_USUAL_HZ)
    if source.frequency_hz:
        yield frequency_unit_error("source.frequency_hz", source.frequency_hz, config.array.positions_m)
    if isinstance(source, HeimdallSettings | KrakenSuiteSettings):
        yield from _kraken_warnings(source)
    elif source.sample_rate_hz and not config.window_fits(source.sample_rate_hz):
        yield rate_unit_error(source.sample_rate_hz)
    tuning = _first_tuning(config)
    for index, band in enumerate(config.band):
        if tuning and (problem := band.outside(*tuning)):
            yield f"{problem}; {config.band_advice(index, tuning)}"
        else:
            yield config.band_unit_error(index, tuning)
        if band.bandwidth_hz * config.estimator.window_s < FEW_SAMPLES:
            yield bandwidth_unit_error(f"band[{index}].bandwidth_hz", band.bandwidth_hz)


def _first_tuning(config: Config) -> tuple[float, float] | None:
    """A Kraken's, which may yet change. Other sources' tunings are checked once they are known."""
    source = config.source
    if not (isinstance(source, HeimdallSettings | KrakenSuiteSettings) and source.frequency_hz):
        return None
    # Heimdall reports its own rate.
    rate_hz = source.sample_rate_hz if isinstance(source, KrakenSuiteSettings) else KRAKEN_RATE_HZ
    return source.frequency_hz, min(rate_hz, KRAKEN_RATE_HZ)


def _kraken_warnings(source: HeimdallSettings | KrakenSuiteSettings) -> Iterator[str | None]:
    if source.frequency_hz and not KRAKEN_RANGE_HZ[0] <= source.frequency_hz <= KRAKEN_RANGE_HZ[1]:
        low, high, given = map(in_hertz, (*KRAKEN_RANGE_HZ, source.frequency_hz))
        yield f"source.frequency_hz: is {given}, and a KrakenSDR tunes from {low} to {high}"
    if source.sample_rate_hz:
        yield rate_unit_error(source.sample_rate_hz)
        if source.sample_rate_hz > KRAKEN_RATE_HZ:
            given, most = in_hertz(source.sample_rate_hz, "S/s"), in_hertz(KRAKEN_RATE_HZ, "S/s")
            yield f"source.sample_rate_hz: is {given}, and a KrakenSDR gives at most {most}; its usual rate is 2.4e6"


def understood(
    config: Config, tuning: tuple[float | None, float | None], calibration: str
) -> tuple[dict[str, str], str | None]:
    """The words by topic, and a warning about the array. `tuning` is the frequency and the rate, if they are known."""
    geometry, warning, verdict = None, None, "none without a frequency; see `pdpdoa array check --help`"
    if frequency_hz := config.highest_frequency_hz if config.band else tuning[0]:
        try:
            geometry = config.array.at(frequency_hz)
            warning, verdict = geometry.ambiguity_warning(), _verdict(geometry)
        except InputError as error:  # The stream may never be at this frequency.
            warning, verdict = str(error), f"gives no bearings at {in_hertz(frequency_hz)}"
    bands = [f"{b.name} at {in_hertz(b.frequency_hz)}, {in_hertz(b.bandwidth_hz)} wide" for b in config.band]
    if config.scan:
        bands.append("a scan of the whole stream")
    tuned = in_hertz(tuning[0]) if tuning[0] else "whatever the receiver is tuned to"
    topics = {
        "source": _source(config),
        "frequency": tuned + (f", at {in_hertz(tuning[1], 'S/s')}" if tuning[1] else ""),
        "array": array_in_words(config, geometry),
        "verdict": verdict,
        "bands": "; ".join(bands) or "the whole stream as one",
        "calibration": calibration,
        "location": _location(config),
    }
    return topics, warning


def _source(config: Config) -> str:
    source = config.source
    if isinstance(source, SimSettings):
        return "the simulator"
    if isinstance(source, SigmfSettings):
        return (
            f"the recording {', '.join(source.path)}"
            if source.path
            else "recordings that are named on the command line"
        )
    if isinstance(source, HeimdallSettings | KrakenSuiteSettings):
        return f"a KrakenSDR through {'Heimdall' if source.kind == 'heimdall' else 'its suite'} at {source.address}"
    return f"the SoapySDR device {source.args}" if source.args else "the first SoapySDR device that is found"


def array_in_words(config: Config, geometry: ArrayModel | None) -> str:
    array, count = config.array, len(config.array.positions_m)
    shape = "a circle" if array.circle else "a line" if is_line(array.positions_m) else "a plane"
    size = (
        f"a radius of {array.circle.radius_m:g} m"
        if array.circle
        else f"a span of {distances(as_xyz(array.positions_m)).max():.4g} m"
    )
    text = f"{shape} of {count} antennas with {size}"
    if geometry:
        text += (
            f", which is {geometry.aperture_wavelengths:.3g} wavelengths across at {in_hertz(geometry.frequency_hz)}"
        )
    return text


def _verdict(geometry: ArrayModel) -> str:
    """By its sidelobes alone, which needs no kernel. `pdpdoa array check` simulates."""
    if geometry.ambiguity_warning():
        return "ambiguous: different directions look the same to it"
    field = "all round" if geometry.is_all_round else "from {:g}° to {:g}°".format(*geometry.fov_deg)
    if geometry.aperture_wavelengths < SMALL_WAVELENGTHS:
        return f"unambiguous {field}, but small for this frequency, so its bearings are coarse"
    if geometry.highest_sidelobe > SAFE_SIDELOBE:
        return f"unambiguous {field}, but a sidelobe of {geometry.highest_sidelobe:.2f} needs a careful calibration"
    return f"good: unambiguous {field}, with low sidelobes"


def _location(config: Config) -> str:
    """With the hemispheres, so that a swapped pair or a lost sign shows."""
    settings, parts = config.location, []
    if settings.latitude_deg is not None and settings.longitude_deg is not None:
        north, east = settings.latitude_deg, settings.longitude_deg
        parts.append(f"{abs(north):.5f}° {'NS'[north < 0]}, {abs(east):.5f}° {'EW'[east < 0]}")
    if settings.heading_deg is not None:
        parts.append(f"facing {settings.heading_deg % 360:g}° from true north")
    parts += [f"gpsd at {settings.gpsd}"] * bool(settings.gpsd)
    return ", ".join(parts) or "none, so bearings count from the array's forward alone"
