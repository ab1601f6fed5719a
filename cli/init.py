"""`pdpdoa init`: writes a first configuration, asking for what the flags leave out, or the deployment files."""

import enum
import sys
import tomllib
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pdpdoa.common.errors import InputError
from pdpdoa.common.files import write_atomically
from pdpdoa.common.units import format_hertz

from .common import Force, hertz, hertz_option, output_folder, unit_error_hint

if TYPE_CHECKING:
    from pdpdoa.config.schema import Config

#: Where the systemd unit, as it is shipped, expects the command.
UNIT_COMMAND = "/opt/pdpdoa/bin/pdpdoa"
#: The folders that the unit's sandbox hides from the service.
HIDDEN_FOLDERS = ("/home/", "/root/", "/run/user/", "/tmp/", "/var/tmp/")
#: Below this, the proposed circle would be over 100 m across, so the frequency is taken for a unit error.
MIN_SIGNAL_HZ = 1.8e6


class Kind(enum.StrEnum):
    heimdall = "heimdall"
    kraken_suite = "kraken-suite"
    soapy = "soapy"
    sigmf = "sigmf"
    sim = "sim"


def _signal_hertz(text: str) -> float:
    frequency_hz = hertz(text, "frequency_hz")
    if frequency_hz < MIN_SIGNAL_HZ:
        raise typer.BadParameter(unit_error_hint(frequency_hz))
    return frequency_hz


def init(
    source: Annotated[
        Kind | None, typer.Option(help="The first two are a KrakenSDR, sigmf is recordings, and sim the simulator.")
    ] = None,
    frequency_hz: Annotated[float | None, hertz_option(_signal_hertz, "The signal's, such as 433.92e6.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The configuration to write.")] = None,
    bandwidth_hz: Annotated[float, hertz_option(hertz, "The signal's width.")] = 12.5e3,
    elements: Annotated[int | None, typer.Option(min=2, max=64, help="Antennas. Default: 5, or 2 for soapy.")] = None,
    radius_m: Annotated[
        float | None,
        typer.Option(help="The circle's, or half the distance between two antennas. Default: one that suits."),
    ] = None,
    device: Annotated[
        str | None, typer.Option(help="A Kraken's HOST:PORT, a SoapySDR device's args, or a recording's path.")
    ] = None,
    deploy: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER", help="Write out the unit, alerts, dashboard and examples.", callback=output_folder
        ),
    ] = None,
    force: Force = False,
) -> None:
    """Write a first configuration, or the files to deploy."""
    if deploy:
        _write_deploy(deploy, force)
        if not (source or frequency_hz or output):
            return
    from pdpdoa.config.file import config_of
    from pdpdoa.config.review import KRAKEN_MAX_RATE_HZ
    from pdpdoa.config.starter import Starter

    given = {"--source": source, "--frequency-hz": frequency_hz, "-o": output}
    missing = [flag for flag, value in given.items() if value is None]
    if missing and not sys.stdin.isatty():
        raise InputError(
            f"{' and '.join(missing)} must be given, as in: "
            "pdpdoa init --source heimdall --frequency-hz 433.92e6 -o roof.toml"
        )
    source = source or _ask(f"The receiver ({', '.join(Kind)})", Kind, "sim")
    frequency_hz = frequency_hz or _ask("The signal's frequency, such as 433.92 MHz", _signal_hertz)
    output = output or _ask("The file to write", Path, "pdpdoa.toml")
    _check_overwrite([output], force)
    if source in (Kind.heimdall, Kind.kraken_suite) and bandwidth_hz > KRAKEN_MAX_RATE_HZ:
        raise InputError(
            f"--bandwidth-hz: is {format_hertz(bandwidth_hz)}, and a KrakenSDR receives at most "
            f"{format_hertz(KRAKEN_MAX_RATE_HZ)} at once; give the width of the part of the signal that you will use"
        )
    if device and source is Kind.sigmf:  # A configuration's paths start at its own folder.
        device = str(Path(device).expanduser().absolute())
    if elements is None:
        elements = 2 if source is Kind.soapy and not radius_m else 5
    text = Starter(
        kind=source,
        frequency_hz=frequency_hz,
        bandwidth_hz=bandwidth_hz,
        elements=elements,
        radius_m=radius_m,
        device=device,
    ).text()
    _write_config(output, text, config_of(tomllib.loads(text), output), frequency_hz)


def _write_config(output: Path, text: str, config: "Config", frequency_hz: float) -> None:
    """Review `config`, which was parsed from `text`, and write the text unless it is in error."""
    from pdpdoa.config.review import array_in_words, warnings_of

    if tuning := config.fixed_tuning:
        config.check_stream(tuning)
    geometry = config.array.at(frequency_hz)
    for warning in filter(None, [*warnings_of(config), geometry.ambiguity_warning()]):
        print(f"WARNING {warning}", file=sys.stderr)
    if not output.parent.is_dir():
        raise InputError(f"{output.parent}: no such folder")
    write_atomically(output, text.encode())
    array = array_in_words(config, geometry)
    print(f"{output}: written for {array}\nif your array differs, edit it; then run: pdpdoa check {output}")


def _ask(question: str, parse: Callable[[str], Any], default: str | None = None) -> Any:
    """Prompt until the answer can be parsed."""
    while True:
        try:
            return parse(typer.prompt(question, default).strip())
        except (ValueError, typer.BadParameter) as error:
            print(error, file=sys.stderr)


def _check_overwrite(paths: list[Path], force: bool) -> None:
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name a file")
        if path.exists() and not force:
            raise InputError(f"{path}: exists already; pass --force to replace it")


def _deploy_files(folder: Path) -> dict[Path, bytes]:
    """The content of each packaged file, by its path under `folder`."""
    package = resources.files("pdpdoa.deploy")
    files = {}
    for source, destination in ((package, folder), (package / "examples", folder / "examples")):
        for file in source.iterdir():
            if file.is_file() and not file.name.endswith(".py"):
                files[destination / file.name] = file.read_bytes()
    return files


def _write_deploy(folder: Path, force: bool) -> None:
    """Write the deployment files. The systemd unit runs this copy of pdpdoa, if the service can reach it."""
    files = _deploy_files(folder)
    _check_overwrite(list(files), force)
    command = Path(sys.executable).with_name("pdpdoa")
    is_usable = command.is_file() and not str(command).startswith(HIDDEN_FOLDERS) and " " not in str(command)
    if is_usable:
        unit = folder / "pdpdoa.service"
        files[unit] = files[unit].replace(UNIT_COMMAND.encode(), bytes(command))
    for path, data in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, data)
    print(f"{folder}: {len(files)} files written; the unit runs {command if is_usable else UNIT_COMMAND}")
    if not is_usable:
        print("note: the service cannot see this copy of pdpdoa, so install one into /opt/pdpdoa", file=sys.stderr)
