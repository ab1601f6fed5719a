"""What several commands share: options, parsing of frequencies, checks of output paths, signals and progress bars."""

import contextlib
import logging
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pdpdoa.common.errors import InputError, prefix_errors
from pdpdoa.common.units import format_hertz, hertz_literal, parse_with_unit
from pdpdoa.estimation.arrays.model import ArrayModel

if TYPE_CHECKING:
    from pdpdoa.config.schema import Config

log = logging.getLogger(__name__)

#: Below this, a frequency on the air was probably meant in megahertz.
MIN_CARRIER_HZ = 10e3
#: The array models accept no higher frequency.
MAX_HZ = 1e15
#: Another unit is suggested only if the frequency would then be at least this.
MIN_SUGGESTED_HZ = 1e6
#: It must also be under this.
MAX_SUGGESTED_HZ = 1e11


def hertz(text: str | float, key: str = "rate_hz") -> float:
    """Parse a text such as 2.4e6, 2.4M or 2.4 MHz. `key` says what kind of value it is, for `parse_with_unit`."""
    try:
        readings = [float(text)]
    except ValueError:
        readings = [float(spelling) for spelling in parse_with_unit(key, str(text))]
    if not (readings and 0 < readings[0] <= MAX_HZ):
        raise typer.BadParameter(f"{text!r} should be a positive number of hertz, such as 2.4e6 or 2.4M")
    if len(readings) > 1:  # A comma can mark thousands or decimals.
        taken, other = readings
        log.warning(
            "%s is read as %s; for %s, write %s", text, format_hertz(taken), format_hertz(other), hertz_literal(other)
        )
    return readings[0]


def carrier_hertz(text: str | float) -> float:
    """Parse a frequency on the air, with a warning if it looks like a unit error."""
    frequency_hz = hertz(text, "frequency_hz")
    if frequency_hz < MIN_CARRIER_HZ:
        log.warning("%s", unit_error_hint(frequency_hz))
    return frequency_hz


def unit_error_hint(frequency_hz: float) -> str:
    """What to write, if a frequency on the air was meant in MHz or kHz."""
    hint = f"{frequency_hz:.9g} is in Hz"
    for unit, scale in (("MHz", 1e6), ("kHz", 1e3)):
        if MIN_SUGGESTED_HZ <= frequency_hz * scale < MAX_SUGGESTED_HZ:
            hint += f"; for {frequency_hz:.9g} {unit}, write {hertz_literal(frequency_hz * scale)}"
    return hint


def hertz_option(parser: Callable[[str], float], description: str) -> Any:
    return typer.Option(parser=parser, metavar="HZ", help=description)


FrequencyOption = Annotated[
    float | None, hertz_option(carrier_hertz, "Default: the highest that the configuration uses.")
]
RecordedFrequency = Annotated[float | None, hertz_option(carrier_hertz, "The tuning, for files that do not give it.")]
RecordedRate = Annotated[float | None, hertz_option(hertz, "The sample rate, for files that do not give it.")]
Datatype = Annotated[
    str | None, typer.Option(help="Of raw files, such as cf32_le, ci16_le or cu8. Default: by the ending.")
]
FileChannels = Annotated[
    int | None, typer.Option(min=1, max=256, help="The channels in each file, if that is unclear.")
]
Variable = Annotated[str | None, typer.Option(help="The variable of a MATLAB file that holds several.")]
ConfigFile = Annotated[Path, typer.Option("--config", "-c", help="The TOML configuration.")]
OptionalConfigFile = Annotated[
    Path | None, typer.Option("--config", "-c", help="The TOML configuration. Default: a simulated array.")
]
Force = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]
SecretKey = Annotated[Path | None, typer.Option("--secret-key", help="For CURVE: our own .key_secret file.")]
ServerKeys = Annotated[
    list[Path] | None,
    typer.Option("--server-key", help="For CURVE: the .key file of all endpoints, or of each."),
]
AllowedKeys = Annotated[list[Path] | None, typer.Option(help="For CURVE: an admitted subscriber's .key file.")]


def load(path: Path | None) -> "Config":
    from pdpdoa.config.file import load_config

    return load_config(path)


def load_array_model(path: Path, frequency_hz: float | None) -> ArrayModel:
    """The configuration's array, by default at the highest frequency it uses, where it is most ambiguous."""
    config = load(path)
    with prefix_errors(path):
        geometry = config.array.at(frequency_hz or _highest_frequency_hz(config))
    if unit_error := config.array.unit_error_at(geometry.frequency_hz):
        log.warning("%s", unit_error)
    return geometry


def _highest_frequency_hz(config: "Config") -> float:
    if config.band:
        return max(band.frequency_hz for band in config.band)
    if config.source.kind == "sigmf" and config.source.path:
        from pdpdoa.service.acquisition.sources import open_checked_recording

        return max(tuning.frequency_hz for tuning in open_checked_recording(config, config.source.path).tunings)
    if config.source.frequency_hz is None:
        raise InputError("source.frequency_hz: is not set; set it, or pass --frequency-hz")
    if "frequency_hz" not in config.source.model_fields_set:
        log.warning("no frequency is set, so the simulator's 1000 MHz is used; see --frequency-hz")
    return config.source.frequency_hz


def output_file(path: Path) -> Path:
    """Check an output's path before the command runs, so that no work is lost to a bad one."""
    if not path.parent.is_dir():
        raise InputError(f"{path.parent}: no such folder")
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file")
    if path.exists() and path.suffix.startswith((".toml", ".sigmf", ".iqf")):
        raise InputError(f"{path}: is a configuration or a recording, and is not replaced; name another file")
    return path


def output_folder(path: Path | None) -> Path | None:
    if path and path.exists() and not path.is_dir():
        raise InputError(f"{path}: is a file; name a folder")
    return path


def on_stop_signal(action: Callable[[], object]) -> None:
    """Call `action` on SIGTERM, SIGINT and SIGHUP. Under nohup, which ignores SIGHUP, that stays ignored."""
    numbers = [signal.SIGTERM, signal.SIGINT]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    for number in numbers:
        signal.signal(number, lambda *_: action())


def stop_event() -> threading.Event:
    """An event that a stop signal sets."""
    stop = threading.Event()
    on_stop_signal(stop.set)
    return stop


def hint_after(seconds: float, get_hint: Callable[[], str | None]) -> None:
    """After a delay, print the hint on standard error, unless it is then None or the command has ended."""

    def print_hint() -> None:
        if hint := get_hint():
            print(hint, file=sys.stderr)

    timer = threading.Timer(seconds, print_hint)
    timer.daemon = True
    timer.start()


@contextlib.contextmanager
def progress(label: str, total: float, in_logs: bool = True) -> Iterator[Callable[[float], None]]:
    """Yield the function that advances a progress bar on standard error.

    Off a terminal, a line is printed at each quarter instead. With `in_logs` false there are no such lines, and no bar
    while the results go to the terminal too.
    """
    if sys.stderr.isatty() and (in_logs or not sys.stdout.isatty()):
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=total)
            yield lambda amount: bar.advance(task, amount)
        return
    done = 0.0

    def quarters(amount: float) -> int:
        return int(4.001 * amount / total)  # A sum that falls short by rounding still completes its quarter.

    def advance(amount: float) -> None:
        nonlocal done
        if in_logs and quarters(done + amount) > quarters(done):
            print(f"{label}: {(done + amount) / total:.0%}", file=sys.stderr)
        done += amount

    yield advance
