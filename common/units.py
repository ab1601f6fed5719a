"""Numbers with units, as people type and read them."""

import re

_PREFIXES = {"": 0, "k": 3, "m": 6, "g": 9}
_HERTZ = re.compile(r"([-+]?[0-9_]*[.,]?[0-9]+(?:e[-+]?[0-9]{1,2})?)\s*([kmg]?)\s*(?:hz|s/s|sps|s)?", re.IGNORECASE)
_METRES = re.compile(r"([-+]?[0-9]*[.,]?[0-9]+)\s*(c|m|)m")
#: A comma in this place can mark thousands as well as decimals.
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]*,[0-9]{3}")
#: Above these values, such a comma marks decimals: 433,920 MHz does not mean 434 GHz.
HIGHEST_USUAL_CARRIER_HZ = 20e9
HIGHEST_USUAL_RATE_HZ = 1e9
LONGEST_USUAL_M = 1000.0


def spelt(number: float, exponent: int) -> str:
    """As TOML and the command line take it, such as 433.92e6."""
    return f"{number:.12g}e{exponent}" if exponent and "e" not in f"{number:.12g}" else f"{number * 10**exponent:.12g}"


def hertz_spelt(hertz: float) -> str:
    exponent = _exponent(hertz)
    return spelt(hertz / 10**exponent, exponent)


def in_hertz(hertz: float, unit: str = "Hz") -> str:
    exponent = _exponent(hertz)
    return f"{hertz / 10**exponent:.9g} {('', 'k', 'M')[exponent // 3]}{unit}"


def plain_spellings(key: str, text: str) -> list[str]:
    """The plain number for a text such as 433.92M or 24 cm, if the key's unit is that kind.

    There are two if a comma can mark thousands or decimals, as in 2,400 MHz. The first then takes it for thousands.
    """
    if key.endswith("_hz") and (match := _HERTZ.fullmatch(text.strip())):
        exponent = _PREFIXES[match[2].lower()]
        highest_hz = HIGHEST_USUAL_CARRIER_HZ if key.endswith("frequency_hz") else HIGHEST_USUAL_RATE_HZ
        return [spelt(number, exponent) for number in _readings(match[1], highest_hz / 10**exponent)]
    if key.endswith("_m") and (match := _METRES.fullmatch(text.strip())):
        per_metre = {"c": 100, "m": 1000, "": 1}[match[2]]
        return [f"{number / per_metre:.12g}" for number in _readings(match[1], LONGEST_USUAL_M * per_metre)]
    return []


def _readings(text: str, highest: float) -> list[float]:
    decimal = float(text.replace("_", "").replace(",", "."))
    if _THOUSANDS.fullmatch(text) and abs(thousands := float(text.replace(",", ""))) <= highest:
        return [thousands, decimal]
    return [decimal]


def _exponent(hertz: float) -> int:
    return 6 if abs(hertz) >= 1e6 else 3 if abs(hertz) >= 1e3 else 0
