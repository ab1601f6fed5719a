"""Tunes a SoapySDR device, reads back the settings that it really took, and starts its stream."""

import logging
import math

from pdpdoa.common.errors import InputError

from ..settings import SoapySettings
from ..source import SourceError, Tuning, too_few_channels
from .api import HAS_TIME, NOT_SUPPORTED, RX, Device, describe_code, parse_args

log = logging.getLogger(__name__)

#: Two settings count as equal if they differ by no more than this share.
RELATIVE_TOLERANCE = 1e-9


def configure(device: Device, settings: SoapySettings, channels: int) -> Tuning:
    available = device.call("getNumChannels", RX)
    if available < channels:
        raise InputError(too_few_channels(available, channels))
    _set_and_verify(device, "clock_source", "ClockSource", settings.clock_source)
    _set_and_verify(device, "time_source", "TimeSource", settings.time_source)
    if settings.time_source in ("external", "gpsdo") and parse_args(settings.args).get("driver") == "uhd":
        device.call("setHardwareTime", 0, "UNKNOWN_PPS")  # Several USRPs then count from the same pulse.
    for channel in range(channels):
        _configure_channel(device, settings, channel)
    return _read_tuning(device, settings, channels)


def _configure_channel(device: Device, settings: SoapySettings, channel: int) -> None:
    device.call("setSampleRate", RX, channel, settings.sample_rate_hz)
    try:
        _set_and_verify(device, "antenna", "Antenna", settings.antenna, RX, channel)
    except SourceError as error:
        raise InputError(f"source.antenna: {error}") from None
    if settings.bandwidth_hz is not None:
        device.call("setBandwidth", RX, channel, settings.bandwidth_hz)
    device.call("setFrequency", RX, channel, settings.frequency_hz, None)
    if device.call("hasGainMode", RX, channel):
        device.call("setGainMode", RX, channel, False)
        if device.call("getGainMode", RX, channel):
            log.warning("channel %d keeps its automatic gain, whose steps will shift its phase", channel)
    if settings.gain_db is not None:
        device.call("setGain", RX, channel, settings.gain_db)


def _read_tuning(device: Device, settings: SoapySettings, channels: int) -> Tuning:
    def read_back(key: str, name: str) -> list[float]:
        """Each channel's value, with a warning if any is not what the configuration's `key` asks for."""
        values = [float(device.call(f"get{name}", RX, channel)) for channel in range(channels)]
        asked = getattr(settings, key)
        if asked is not None and not all(math.isclose(value, asked, rel_tol=RELATIVE_TOLERANCE) for value in values):
            actual = ", ".join(f"{value:.10g}" for value in dict.fromkeys(values))
            log.warning("source.%s: asked for %.10g, and the device uses %s", key, asked, actual)
        return values

    def read_common(key: str, name: str) -> float:
        """A value that all channels must share to be coherent."""
        values = read_back(key, name)
        if not all(1 <= value < math.inf for value in values):
            raise InputError(f"source.{key}: the device did not take it, and reports {values[0]:g}")
        if max(values) - min(values) > RELATIVE_TOLERANCE * max(values):
            raise InputError(f"source.{key}: the channels disagree ({values}), so they cannot be coherent")
        return values[0]

    if settings.bandwidth_hz is not None:
        read_back("bandwidth_hz", "Bandwidth")
    frequency_hz = read_common("frequency_hz", "Frequency")
    rate_hz = read_common("sample_rate_hz", "SampleRate")
    gain_db = tuple(read_back("gain_db", "Gain"))
    has_gain = math.isfinite(sum(gain_db))
    return Tuning(frequency_hz, rate_hz, gain_db if has_gain else None, aligned=False, full_scale=1.0)


def _set_and_verify(device: Device, key: str, name: str, asked: str | None, *channel: int) -> None:
    """A setter that a module lacks does nothing and reports success, so only reading back tells."""
    if asked is not None:
        device.call(f"set{name}", *channel, asked)
        actual = device.text(f"get{name}", *channel)
        if actual != asked:
            log.warning("source.%s: asked for %r, and the device uses %r", key, asked, actual)


def activate(device: Device, stream: int, start_delay_s: float) -> None:
    """Start all channels at one instant of the device's clock, if it has one and supports timed commands."""
    code = NOT_SUPPORTED
    if device.call("hasHardwareTime", ""):
        start_ns = device.call("getHardwareTime", "") + round(start_delay_s * 1e9)
        code = device.attempt("activateStream", stream, HAS_TIME, start_ns, 0)
    if code == NOT_SUPPORTED:
        code = device.attempt("activateStream", stream, 0, 0, 0)
    if code:
        raise SourceError(f"the stream did not start: {describe_code(code)}")
