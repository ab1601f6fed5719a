"""What the user says about a recording whose files do not say it themselves."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Hints:
    frequency_hz: float | None = None
    sample_rate_hz: float | None = None
    #: SigMF's name for the sample format, such as cf32_le, or a short name such as sc16.
    datatype: str | None = None
    #: The number of channels in each file.
    file_channels: int | None = None
    #: The variable to read from a MATLAB file, or one for each channel with commas between them.
    variable: str | None = None
    #: The frequency and sample rate of the configured receiver, which is the likeliest to have made the files.
    configured_tuning: tuple[float | None, float | None] = (None, None)

    @property
    def configured_frequency_hz(self) -> float | None:
        return self.configured_tuning[0]

    @property
    def configured_rate_hz(self) -> float | None:
        return self.configured_tuning[1]


def how_to_set(*examples: str) -> str:
    """Advice for an error message on how to give hints, by flag or by key. Each example is like "datatype=cu8"."""
    pairs = [example.split("=") for example in examples]
    flags = " ".join(f"--{key.replace('_', '-')} {value}" for key, value in pairs)
    keys = " and ".join(key for key, _ in pairs)
    return f'pass {flags}, or set {keys} in a [source] with kind = "sigmf"'
