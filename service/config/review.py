"""What `pdpdoa check` says of a valid configuration: its doubts, and in plain words what it understood."""

from collections.abc import Iterator
from typing import NamedTuple

from pdpdoa.common.errors import InputError
from pdpdoa.common.units import in_hertz
from pdpdoa.drivers.settings import HeimdallSettings, KrakenSuiteSettings, SigmfSettings, SimSettings
from pdpdoa.estimation.arrays.layout import as_xyz, distances, is_line
from pdpdoa.estimation.arrays.model import ArrayModel

from .schema import Config
from .slips import bandwidth_slip

#: With a higher sidelobe, small phase errors put bearings in the wrong lobe.
SAFE_SIDELOBE = 0.9
#: A smaller array measures coarsely, and its antennas couple.
SMALL_WAVELENGTHS = 0.25
#: A window with fewer independent samples than this is hardly what anyone wants.
FEW_SAMPLES = 16
#: A KrakenSDR is never faster.
KRAKEN_RATE_HZ = 2.56e6
KRAKEN_RANGE_HZ = 24e6, 1766e6
#: An array is judged at this if the configuration gives no frequency.
LOW_USUAL_HZ = 145e6


class Doubt(NamedTuple):
    text: str
    #: True if the station cannot give a usable bearing as it is.
    is_fatal: bool


def doubts(config: Config) -> Iterator[Doubt]:
    """The daemon runs in spite of them, since a KrakenSDR may yet be retuned, and flags what is ambiguous."""
    source = config.source
    if (frequency_hz := config.highest_frequency_hz) and (slip := config.array.slip_at(frequency_hz)):
        yield Doubt(slip, is_fatal=bool(config.array.at(frequency_hz).ambiguity_warning()))
    if not frequency_hz and (slip := config.array.slip_at(LOW_USUAL_HZ)):
        yield Doubt(slip, is_fatal=False)
    if isinstance(source, HeimdallSettings | KrakenSuiteSettings) and source.frequency_hz:
        if not KRAKEN_RANGE_HZ[0] <= source.frequency_hz <= KRAKEN_RANGE_HZ[1]:
            low, high, own = map(in_hertz, (*KRAKEN_RANGE_HZ, source.frequency_hz))
            yield Doubt(f"source.frequency_hz: is {own}, and a KrakenSDR tunes from {low} to {high}", is_fatal=False)
        rate_hz = source.sample_rate_hz or KRAKEN_RATE_HZ
        problems = [band.outside(source.frequency_hz, rate_hz) for band in config.band]
        for problem in filter(None, problems):
            advice = "tune source.frequency_hz to within 1 MHz of it"
            yield Doubt(f"{problem}; {advice}", is_fatal=all(problems) and not config.scan)
    for index, band in enumerate(config.band):
        is_few = band.bandwidth_hz * config.estimator.window_s < FEW_SAMPLES
        if is_few and (slip := bandwidth_slip(f"band[{index}].bandwidth_hz", band.bandwidth_hz)):
            yield Doubt(slip, is_fatal=False)


def warnings_of(config: Config) -> Iterator[str]:
    """The doubts, for a command that refuses a configuration with a fatal one."""
    for doubt in doubts(config):
        if doubt.is_fatal:
            raise InputError(doubt.text)
        yield doubt.text


def understood(config: Config, tuning: tuple[float | None, float | None], calibration: str) -> dict[str, str]:
    """By topic. `tuning` is the frequency and the rate, as far as they are known."""
    frequency_hz = config.highest_frequency_hz if config.band else tuning[0]
    geometry = config.array.at(frequency_hz) if frequency_hz else None
    bands = [f"{own.name} at {in_hertz(own.frequency_hz)}, {in_hertz(own.bandwidth_hz)} wide" for own in config.band]
    tuned = in_hertz(tuning[0]) if tuning[0] else "whatever the receiver is tuned to"
    return {
        "source": _source(config),
        "frequency": tuned + (f", at {in_hertz(tuning[1], 'S/s')}" if tuning[1] else ""),
        "array": array_in_words(config, geometry),
        "verdict": _verdict(geometry) if geometry else "none without a frequency; see `pdpdoa array check --help`",
        "bands": "; ".join(bands + ["a scan of the whole stream"] * bool(config.scan)) or "the whole stream as one",
        "calibration": calibration,
        "location": _location(config),
    }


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
