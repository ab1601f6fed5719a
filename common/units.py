"""Numbers with units, as people type and read them."""

import re

_PREFIXES = {"": 0, "k": 3, "m": 6, "g": 9}
_HERTZ = re.compile(r"([-+]?[0-9_]*[.,]?[0-9]+(?:e[-+]?[0-9]{1,2})?)\s*([kmg]?)\s*(?:hz|s/s|sps|s)?", re.IGNORECASE)
_METRES = re.compile(r"([-+]?[0-9]*[.,]?[0-9]+)\s*(c|m|)m")


def spelt(number: float, exponent: int) -> str:
    """As TOML and the command line take it, such as 433.92e6."""
    return f"{number:.12g}e{exponent}" if exponent and "e" not in f"{number:.12g}" else f"{number * 10**exponent:.12g}"


def hertz_spelt(hertz: float) -> str:
    exponent = _exponent(hertz)
    return spelt(hertz / 10**exponent, exponent)


def in_hertz(hertz: float, unit: str = "Hz") -> str:
    exponent = _exponent(hertz)
    return f"{hertz / 10**exponent:.9g} {('', 'k', 'M')[exponent // 3]}{unit}"


def respelt(key: str, text: str) -> str | None:
    """The plain number for a text such as 433.92M or 24 cm, if the key's unit is that kind."""
    if key.endswith("_hz") and (match := _HERTZ.fullmatch(text.strip())):
        return spelt(_number(match[1]), _PREFIXES[match[2].lower()])
    if key.endswith("_m") and (match := _METRES.fullmatch(text.strip())):
        return f"{_number(match[1]) / {'c': 100, 'm': 1000, '': 1}[match[2]]:.12g}"
    return None


def _number(text: str) -> float:
    return float(text.replace("_", "").replace(",", "" if re.search(",[0-9]{3}$", text) else "."))


def _exponent(hertz: float) -> int:
    return 6 if abs(hertz) >= 1e6 else 3 if abs(hertz) >= 1e3 else 0
