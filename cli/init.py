"""`pdpdoa init`."""

import enum
import sys
import tomllib
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

import typer

from pdpdoa.common.errors import InputError
from pdpdoa.common.files import write_atomically
from pdpdoa.common.units import in_hertz

from .common import Force, hertz, hertz_option, larger_units, output_folder

#: Where the unit expects the command.
UNIT_COMMAND = "/opt/pdpdoa/bin/pdpdoa"
#: The folders that the unit may not see.
HIDDEN_FOLDERS = ("/home/", "/root/", "/run/user/", "/tmp/", "/var/tmp/")
#: Lower down, the circle that is proposed would be over 100 m across.
LOWEST_SIGNAL_HZ = 1.8e6


class Kind(enum.StrEnum):
    heimdall = "heimdall"
    kraken_suite = "kraken-suite"
    soapy = "soapy"
    sigmf = "sigmf"
    sim = "sim"


def _signal_hertz(text: str) -> float:
    if (frequency_hz := hertz(text, "frequency_hz")) < LOWEST_SIGNAL_HZ:
        raise typer.BadParameter(larger_units(frequency_hz))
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
    from pdpdoa.config.review import KRAKEN_RATE_HZ, array_in_words, warnings_of
    from pdpdoa.config.starter import Starter

    given = {"--source": source, "--frequency-hz": frequency_hz, "-o": output}
    if (missing := [flag for flag, value in given.items() if value is None]) and not sys.stdin.isatty():
        raise InputError(
            f"{' and '.join(missing)} must be given, as in: "
            "pdpdoa init --source heimdall --frequency-hz 433.92e6 -o roof.toml"
        )
    source = source or _ask(f"The receiver ({', '.join(Kind)})", Kind, "sim")
    frequency_hz = frequency_hz or _ask("The signal's frequency, such as 433.92 MHz", _signal_hertz)
    output = output or _ask("The file to write", Path, "pdpdoa.toml")
    _check_free([output], force)
    if source in (Kind.heimdall, Kind.kraken_suite) and bandwidth_hz > KRAKEN_RATE_HZ:
        raise InputError(
            f"--bandwidth-hz: is {in_hertz(bandwidth_hz)}, and a KrakenSDR receives at most "
            f"{in_hertz(KRAKEN_RATE_HZ)} at once; give the width of the part of the signal that you will use"
        )
    if device and source is Kind.sigmf:  # A configuration's paths start at its own folder.
        device = str(Path(device).expanduser().absolute())
    elements = elements or (2 if source is Kind.soapy and not radius_m else 5)
    text = Starter(
        kind=source,
        frequency_hz=frequency_hz,
        bandwidth_hz=bandwidth_hz,
        elements=elements,
        radius_m=radius_m,
        device=device,
    ).text()
    config = config_of(tomllib.loads(text), output)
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
    while True:
        try:
            return parse(typer.prompt(question, default).strip())
        except (ValueError, typer.BadParameter) as error:
            print(error, file=sys.stderr)


def _check_free(paths: list[Path], force: bool) -> None:
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name a file")
        if path.exists() and not force:
            raise InputError(f"{path}: exists already; pass --force to replace it")


def _write_deploy(folder: Path, force: bool) -> None:
    root = resources.files("pdpdoa.deploy")
    files = {
        place / file.name: file.read_bytes()
        for place, source in ((folder, root), (folder / "examples", root / "examples"))
        for file in source.iterdir()
        if file.is_file() and not file.name.endswith(".py")
    }
    _check_free(list(files), force)
    command, unit = Path(sys.executable).with_name("pdpdoa"), folder / "pdpdoa.service"
    is_usable = command.is_file() and not str(command).startswith(HIDDEN_FOLDERS) and " " not in str(command)
    if is_usable:
        files[unit] = files[unit].replace(UNIT_COMMAND.encode(), bytes(command))
    for path, data in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, data)
    print(f"{folder}: {len(files)} files written; the unit runs {command if is_usable else UNIT_COMMAND}")
    if not is_usable:
        print("note: the service cannot see this copy of pdpdoa, so install one into /opt/pdpdoa", file=sys.stderr)
