"""The list of commands."""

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


def _add(group: typer.Typer, *commands: Callable[..., None]) -> typer.Typer:
    for command in commands:
        # Click would cut a summary that it takes from the help itself.
        group.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)
    return group


_add(app, init.init, serve.check, serve.serve, listen.listen, estimate.estimate, radio.devices, radio.record)
_add(app, calibrate.calibrate, locate.locate, locate.demo, network.proxy, network.keygen)
app.add_typer(_add(_group("Precompute and describe the WPDP table."), table.build, table.show), name="table")
app.add_typer(_add(_group("Judge a layout, or search for a good one."), array.check, array.design), name="array")
app.add_typer(_add(_group("Compare the methods in simulation."), evaluate.paper, evaluate.array), name="evaluate")
