"""Writes the commented starter configuration of `pdpdoa init`, and proposes an array size and a tuning for it."""

import itertools
import json
import math
import socket
from dataclasses import dataclass

from pdpdoa.common.units import format_hertz, hertz_literal
from pdpdoa.estimation.arrays.layout import SPEED_OF_LIGHT_M_S

from .unit_errors import USUAL_SPACING_WAVELENGTHS

#: The radii of KrakenRF's printed templates.
TEMPLATE_RADII_M = (0.1, 0.15, 0.2, 0.25)
#: The templates are for this many antennas.
TEMPLATE_ELEMENTS = 5
#: A template is proposed only if it puts neighbours at least this far apart.
MIN_TEMPLATE_SPACING_WAVELENGTHS = 0.3
#: It must also put them at most this far apart.
MAX_TEMPLATE_SPACING_WAVELENGTHS = 0.46
#: The spacing for a circle of three antennas or of an even number, which becomes ambiguous sooner than others.
CLOSE_SPACING_WAVELENGTHS = 0.33
#: The spacing for two antennas, which are ambiguous from half a wavelength on.
PAIR_SPACING_WAVELENGTHS = 0.45
#: The receiver is tuned this far below the band's edge, so that DC and the band's IQ image miss the band.
TUNING_GAP_HZ = 200e3
#: The tuning is rounded up to a multiple of this.
TUNING_STEP_HZ = 10e3
#: The KrakenSDR's usual rate, which suits other receivers too.
USUAL_RATE_HZ = 2.4e6
#: A wider band gets a rate of this many times its width, which leaves room for the receiver's filter.
RATE_PER_BANDWIDTH = 1.25
#: That rate is rounded up to a multiple of this.
RATE_STEP_HZ = 100e3
#: The simulator's phase errors in the commented example. They repeat for further channels.
EXAMPLE_PHASE_ERRORS_DEG = (0, 25, -40, 15, 30)


@dataclass(frozen=True, kw_only=True)
class Starter:
    kind: str
    frequency_hz: float
    bandwidth_hz: float
    elements: int
    radius_m: float | None
    #: A Kraken's address, a SoapySDR device's arguments, or a recording's path.
    device: str | None

    def text(self) -> str:
        head = (
            "# A pdpdoa station. `pdpdoa check` on this file says what it understands of it.\n"
            "# Lengths are in metres, angles in degrees and frequencies in hertz: 433.92 MHz is 433.92e6.\n"
            f"station = {_quoted(socket.gethostname())}  # Give each station a name of its own.\n"
        )
        return "\n".join([head, self._array(), self._source(), self._band(), _OPTIONAL_SECTIONS])

    def _array(self) -> str:
        if self.elements == 2:
            if self.radius_m:
                spacing_m = 2 * self.radius_m
            else:
                spacing_m = _to_two_digits(PAIR_SPACING_WAVELENGTHS * SPEED_OF_LIGHT_M_S / self.frequency_hz)
            return (
                "[array]\n# Two antennas side by side: channel 0 on the left, and channel 1 this far to its right.\n"
                f"# They cannot tell front from back.\npositions_m = [0.0, {spacing_m}]\n"
            )
        radius_m = self.radius_m or proposed_radius_m(self.elements, self.frequency_hz)
        spacing_m = 2 * radius_m * math.sin(math.pi / self.elements)
        return (
            "[array]\n# Antenna 0 points forward, the others follow clockwise seen from above, and each feeds\n"
            f"# the channel of its number. At this radius, neighbours are {spacing_m:.3g} m apart.\n"
            f"circle = {{ elements = {self.elements}, radius_m = {radius_m:g} }}\n"
        )

    def _sample_rate_hz(self) -> float:
        if self.kind not in ("sim", "soapy"):
            return USUAL_RATE_HZ
        return max(USUAL_RATE_HZ, math.ceil(RATE_PER_BANDWIDTH * self.bandwidth_hz / RATE_STEP_HZ) * RATE_STEP_HZ)

    def _tuned_hz(self, rate_hz: float) -> float:
        """Offset tuning: below the band, but no further than keeps the band within the stream."""
        wanted_offset_hz = TUNING_GAP_HZ + self.bandwidth_hz / 2
        max_offset_hz = rate_hz / 2 - self.bandwidth_hz / 2
        offset_hz = min(wanted_offset_hz, max_offset_hz, self.frequency_hz / 4)
        rounded_hz = math.ceil((self.frequency_hz - offset_hz) / TUNING_STEP_HZ) * TUNING_STEP_HZ
        return min(rounded_hz, self.frequency_hz)

    def _source(self) -> str:
        rate_hz = self._sample_rate_hz()
        tuned_hz = self._tuned_hz(rate_hz)
        rate = f"sample_rate_hz = {hertz_literal(rate_hz)}"
        tuning = (
            f"frequency_hz = {hertz_literal(tuned_hz)}  # The tuning: beside the signal, since the centre is notched."
        )
        errors_deg = list(itertools.islice(itertools.cycle(EXAMPLE_PHASE_ERRORS_DEG), self.elements))
        lines = {
            "sim": [
                tuning,
                rate,
                "angle_deg = 40  # Where the simulated transmitter is, clockwise from forward.",
                "snr_db = 0",
                f"# phase_error_deg = {errors_deg}  # As unequal cables give.",
            ],
            "heimdall": [
                "# Heimdall needs out_data_iface_type = eth in its daq_chain_config.ini, and no other client.",
                f"address = {_quoted(self.device or '127.0.0.1:5000')}",
                tuning,
                "gain_db = 20.7  # Lower it if bearings are flagged clipped, and then calibrate again.",
            ],
            "kraken-suite": [
                f"# The suite does the tuning. Tune it to {format_hertz(tuned_hz)}, beside the signal.",
                f"address = {_quoted(self.device or '127.0.0.1:8091')}",
            ],
            "soapy": [
                f"args = {_quoted(self.device or 'driver=uhd')}  # As `pdpdoa devices` prints them.",
                tuning,
                rate,
                "gain_db = 30",
            ],
            "sigmf": [
                "# The recording that `pdpdoa serve` replays. `pdpdoa estimate` takes it on the command line.",
                f"path = {_quoted(self.device)}" if self.device else '# path = "field.sigmf-meta"',
                "# These are used where a recording does not say.",
                f"frequency_hz = {hertz_literal(self.frequency_hz)}",
                f"# {rate}",
                '# datatype = "cf32_le"',
            ],
        }[self.kind]
        return "\n".join(["[source]", f'kind = "{self.kind}"', *lines, ""])

    def _band(self) -> str:
        lines = [
            "[[band]]",
            'name = "signal"',
            f"frequency_hz = {hertz_literal(self.frequency_hz)}",
            f"bandwidth_hz = {hertz_literal(self.bandwidth_hz)}",
        ]
        if self.kind == "sigmf":
            return "# Without a band, the whole recording is taken as one.\n" + "".join(f"# {key}\n" for key in lines)
        return "\n".join(["# A band is one channel to watch. Repeat the section for more.", *lines, ""])


def proposed_radius_m(elements: int, frequency_hz: float) -> float:
    """The radius of a uniform circular array: r = d / (2 sin(π / N)), for N antennas with neighbours d apart."""
    # At this radius, neighbours are one wavelength apart.
    unit_radius_m = SPEED_OF_LIGHT_M_S / frequency_hz / (2 * math.sin(math.pi / elements))
    is_ambiguous_sooner = elements % 2 == 0 or elements <= 3
    spacing_wavelengths = CLOSE_SPACING_WAVELENGTHS if is_ambiguous_sooner else USUAL_SPACING_WAVELENGTHS
    ideal_m = spacing_wavelengths * unit_radius_m
    if elements == TEMPLATE_ELEMENTS:
        template_m = min(TEMPLATE_RADII_M, key=lambda radius_m: abs(radius_m - ideal_m))
        if MIN_TEMPLATE_SPACING_WAVELENGTHS <= template_m / unit_radius_m <= MAX_TEMPLATE_SPACING_WAVELENGTHS:
            return template_m
    return _to_two_digits(ideal_m)


def _to_two_digits(length_m: float) -> float:
    return float(f"{length_m:.2g}")


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


_OPTIONAL_SECTIONS = """# The sections below are optional. To use one, take the # from its lines.

# Without a band for it, find every signal in the stream.
# [scan]

# [estimator]
# window_s = 0.05  # The samples behind one bearing. A longer window hears weaker signals.
# bursts = true  # For transmitters that send short packets.

# The file that `pdpdoa calibrate` writes.
# [calibration]
# file = "calibration.json"

# With these, bearings are from true north too, and `pdpdoa locate` can use them.
# [location]
# latitude_deg = 50.0
# longitude_deg = 8.0
# heading_deg = 0  # Where antenna 0 points, clockwise from true north.
# On a vehicle, this takes the place of those three.
# gpsd = "127.0.0.1:2947"

# Only this computer can reach these. With 0.0.0.0 in place of 127.0.0.1, anyone on the network can.
# [publish]
# endpoint = "tcp://127.0.0.1:5556"
# [http]
# listen = "127.0.0.1:9556"
"""
