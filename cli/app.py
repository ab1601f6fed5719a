"""The list of commands."""

from typing import Annotated

import typer

from . import calibrate, estimate, listen, network, radio, serve, table


def _group(description: str) -> typer.Typer:
    return typer.Typer(
        help=description,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"pdpdoa {version('pdpdoa')}")
        raise typer.Exit


app = _group("Real-time direction finding for coherent SDRs.")


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Holds the options that come before a command."""


for _command in (
    serve.serve,
    serve.check,
    listen.listen,
    estimate.estimate,
    radio.devices,
    radio.record,
    calibrate.calibrate,
    network.proxy,
    network.keygen,
):
    app.command()(_command)

for _name, _description, _commands in (
    ("table", "Precompute and describe the WPDP table.", (table.build, table.show)),
):
    _commands_group = _group(_description)
    for _command in _commands:
        _commands_group.command()(_command)
    app.add_typer(_commands_group, name=_name)
