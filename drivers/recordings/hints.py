"""What the user says about a recording whose files do not say it themselves."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Hints:
    frequency_hz: float | None = None
    sample_rate_hz: float | None = None
    datatype: str | None = None
    #: In each file.
    file_channels: int | None = None
    #: Of a MATLAB file: one name, or one for each channel with commas between them.
    variable: str | None = None
    #: The frequency and the rate of the configuration's own receiver, which is the likeliest to have made the files.
    usual: tuple[float | None, float | None] = (None, None)


def ways_to_say(*keys: str) -> str:
    """For a message. Each key is followed by an example, as in "datatype=cu8"."""
    pairs = [key.split("=") for key in keys]
    flags = " ".join(f"--{name.replace('_', '-')} {example}" for name, example in pairs)
    return f'pass {flags}, or set {" and ".join(name for name, _ in pairs)} in a [source] with kind = "sigmf"'
