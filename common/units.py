"""Parses and formats frequencies and lengths with SI prefixes, such as 433.92 MHz and 24 cm."""

import re

#: The power of ten of each prefix of a frequency. Case is ignored, so m is mega.
_PREFIX_EXPONENTS = {"": 0, "k": 3, "m": 6, "g": 9}
#: A frequency or a sample rate. The groups are the number and the prefix.
_HERTZ = re.compile(r"([-+]?[0-9_]*[.,]?[0-9]+(?:e[-+]?[0-9]{1,2})?)\s*([kmg]?)\s*(?:hz|s/s|sps|s)?", re.IGNORECASE)
#: A length. The groups are the number and the prefix.
_METRES = re.compile(r"([-+]?[0-9]*[.,]?[0-9]+)\s*(c|m|)m")
#: A comma in this place can mark thousands as well as decimals.
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]*,[0-9]{3}")
#: Such a comma marks decimals if thousands would give a carrier above this: 433,920 MHz does not mean 434 GHz.
MAX_PLAUSIBLE_CARRIER_HZ = 20e9
#: The same limit for sample rates, bandwidths and all other keys in hertz.
MAX_PLAUSIBLE_RATE_HZ = 1e9
#: The same limit for lengths.
MAX_PLAUSIBLE_LENGTH_M = 1000.0


def number_literal(number: float, exponent: int) -> str:
    """number · 10^exponent as TOML and the command line take it, such as 433.92e6."""
    mantissa = f"{number:.12g}"
    if exponent and "e" not in mantissa:
        return f"{mantissa}e{exponent}"
    return f"{number * 10**exponent:.12g}"


def hertz_literal(hertz: float) -> str:
    """A frequency for the user to type, such as 433.92e6."""
    exponent = _prefix_exponent(hertz)
    return number_literal(hertz / 10**exponent, exponent)


def format_hertz(hertz: float, unit: str = "Hz") -> str:
    """A frequency for the user to read, such as 433.92 MHz."""
    exponent = _prefix_exponent(hertz)
    prefix = {0: "", 3: "k", 6: "M"}[exponent]
    return f"{hertz / 10**exponent:.9g} {prefix}{unit}"


def parse_with_unit(key: str, text: str) -> list[str]:
    """The plain number for a text such as 433.92M or 24 cm, if the key's unit is that kind.

    There are two if a comma can mark thousands or decimals, as in 2,400 MHz. The first then takes it for thousands.
    """
    if key.endswith("_hz") and (match := _HERTZ.fullmatch(text.strip())):
        exponent = _PREFIX_EXPONENTS[match[2].lower()]
        max_hz = MAX_PLAUSIBLE_CARRIER_HZ if key.endswith("frequency_hz") else MAX_PLAUSIBLE_RATE_HZ
        return [number_literal(number, exponent) for number in _interpretations(match[1], max_hz / 10**exponent)]
    if key.endswith("_m") and (match := _METRES.fullmatch(text.strip())):
        per_metre = {"c": 100, "m": 1000, "": 1}[match[2]]
        numbers = _interpretations(match[1], MAX_PLAUSIBLE_LENGTH_M * per_metre)
        return [f"{number / per_metre:.12g}" for number in numbers]
    return []


def _interpretations(text: str, max_plausible: float) -> list[float]:
    """The values that a number may have, with a comma as a thousands separator and as a decimal point."""
    decimal = float(text.replace("_", "").replace(",", "."))
    if _THOUSANDS.fullmatch(text):
        thousands = float(text.replace(",", ""))
        if abs(thousands) <= max_plausible:
            return [thousands, decimal]
    return [decimal]


def _prefix_exponent(hertz: float) -> int:
    if abs(hertz) >= 1e6:
        return 6
    if abs(hertz) >= 1e3:
        return 3
    return 0
