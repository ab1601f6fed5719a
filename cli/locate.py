"""`pdpdoa locate` and `pdpdoa demo`."""

import enum
import json
import os
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pdpdoa.common.errors import InputError

from .common import on_stop_signal, say_later
from .listen import SecretKey, ServerKeys
from .network import AllowedKeys
from .rows import RowFormat, RowWriter

if TYPE_CHECKING:
    from pdpdoa.location.fixes.fix import Fix
    from pdpdoa.service.web.map_feed import Tiles

PIPE_PATIENCE_S = 5
PIPE_HINT = "reading until the pipe ends; to follow live stations, give their endpoints in place of -"

TilesUrl = Annotated[
    str | None, typer.Option(metavar="URL", help="The map's tiles, as https://HOST/{z}/{x}/{y}.png. Default: a grid.")
]
TilesCredit = Annotated[str, typer.Option(help="The credit that the tiles' provider asks for.")]


class FixFormat(enum.StrEnum):
    jsonl = "jsonl"
    json = "json"
    csv = "csv"
    geojson = "geojson"


def locate(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="SOURCE...", help="Stations' endpoints, or files of bearings as JSON Lines or CSV."),
    ],
    sigma_deg: Annotated[
        float | None, typer.Option(help="A site's error, which its repeated bearings do not average out.")
    ] = None,
    fix_format: Annotated[FixFormat, typer.Option("--format", help="json is JSON Lines too.")] = FixFormat.jsonl,
    max_age_s: Annotated[
        float | None, typer.Option(help="Forget older bearings. Default: 600 with endpoints, and none in files.")
    ] = None,
    bind: Annotated[str | None, typer.Option(metavar="ENDPOINT", help="Publish position/<band>/ here.")] = None,
    http: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Serve a map here.")] = None,
    tiles: TilesUrl = None,
    tiles_credit: TilesCredit = "",
    cot: Annotated[
        str | None, typer.Option(metavar="URL", help="Send Cursor-on-Target to udp://HOST:PORT or tcp://HOST:PORT.")
    ] = None,
    secret_key: SecretKey = None,
    server_key: ServerKeys = None,
    allow: AllowedKeys = None,
) -> None:
    """Turn bearings into positions."""
    from pdpdoa.service.stream.endpoints import as_endpoint

    sources = [source if os.path.exists(source) else as_endpoint(source) for source in sources]
    endpoints = [source for source in sources if "://" in source]
    paths = [Path("/dev/stdin" if source == "-" else source) for source in sources if source not in endpoints]
    problems = {
        "--sigma-deg: must be from 0 to 90": sigma_deg is not None and not 0 <= sigma_deg <= 90,
        "--max-age-s: must be from 1 to 1e9": max_age_s is not None and not 1 <= max_age_s <= 1e9,
        "--bind: publishes live positions, so it needs a station's endpoint among the sources": bind and not endpoints,
        "--tiles: is for the map, so it needs --http": tiles and not http,
        "--allow: needs --bind and --secret-key": allow and not (bind and secret_key),
        "--secret-key: goes with --server-key or --allow": secret_key and not (server_key or allow),
    }
    if problem := next((text for text, holds in problems.items() if holds), None):
        raise InputError(problem)
    from pdpdoa.service.locating.locator import TOPICS
    from pdpdoa.service.locating.outputs import Outputs
    from pdpdoa.service.locating.runs import Run
    from pdpdoa.service.logs import log_to_stderr
    from pdpdoa.service.stream.subscription import subscribe_to_each

    log_to_stderr(with_time=bool(endpoints or http))
    outputs = Outputs(
        bind=bind and as_endpoint(bind),
        secret_key=secret_key,
        allowed_keys=allow or [],
        http=http,
        tiles=_tiles(tiles, tiles_credit),
        cot=cot,
    )
    printer = _Printer(fix_format)
    run = Run(outputs=outputs, paths=paths, sigma_deg=sigma_deg, max_age_s=max_age_s, show=printer.print)
    if "-" in sources:
        say_later(PIPE_PATIENCE_S, lambda: None if printer.has_printed else PIPE_HINT)
    if not endpoints:
        run.once(_until_stopped)
        return
    subscriptions = subscribe_to_each(endpoints, TOPICS, secret_key if server_key else None, server_key or [])
    on_stop_signal((stop := threading.Event()).set)
    run.live(subscriptions, stop)


def demo(
    http: Annotated[str, typer.Option(metavar="HOST:PORT", help="Serve the map here.")] = "127.0.0.1:9557",
    tiles: TilesUrl = None,
    tiles_credit: TilesCredit = "",
) -> None:
    """Show three simulated stations on a map."""
    on_stop_signal(lambda: os._exit(0))  # It holds nothing that needs closing, and may be busy compiling.
    from pdpdoa.service.locating.demo import run_demo
    from pdpdoa.service.locating.outputs import Outputs
    from pdpdoa.service.logs import log_to_stderr

    log_to_stderr(with_time=True)
    run_demo(Outputs(http=http, tiles=_tiles(tiles, tiles_credit)))


def _tiles(url: str | None, credit: str) -> "Tiles | None":
    from pdpdoa.service.web.map_feed import Tiles

    return Tiles(url, credit) if url else None


def _until_stopped() -> None:
    on_stop_signal((stop := threading.Event()).set)
    stop.wait()


class _Printer:
    def __init__(self, fix_format: FixFormat) -> None:
        self._rows = None if fix_format is FixFormat.geojson else RowWriter(RowFormat(fix_format))
        self.has_printed = False

    def print(self, fixes: "list[Fix]") -> None:
        from pdpdoa.location.formats.geojson import feature_collection

        self.has_printed = True
        if self._rows:
            for fix in fixes:
                self._rows.write(vars(fix.position))
        else:
            print(json.dumps(feature_collection(fixes)))
        sys.stdout.flush()
