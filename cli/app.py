"""The Typer application: lists every command, in the order of `pdpdoa --help`.

A command's docstring is its help text, and its parameters are its flags.
"""

from collections.abc import Callable
from typing import Annotated

import typer

from . import array, calibrate, estimate, evaluate, init, listen, locate, network, radio, serve, table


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


def _add_commands(group: typer.Typer, *commands: Callable[..., None]) -> None:
    for command in commands:
        # Click would truncate a summary that it took from the docstring itself.
        summary = (command.__doc__ or "").partition("\n")[0]
        group.command(short_help=summary)(command)


def _add_group(name: str, description: str, *commands: Callable[..., None]) -> None:
    group = _group(description)
    _add_commands(group, *commands)
    app.add_typer(group, name=name)


_add_commands(app, init.init, serve.check, serve.serve, listen.listen, estimate.estimate, radio.devices, radio.record)
_add_commands(app, calibrate.calibrate, locate.locate, locate.demo, network.proxy, network.keygen)
_add_group("table", "Precompute and describe the WPDP table.", table.build, table.show)
_add_group("array", "Judge a layout, or search for a good one.", array.check, array.design)
_add_group("evaluate", "Compare the methods in simulation.", evaluate.paper, evaluate.array)
