"""`pdpdoa locate` and `pdpdoa demo`: print and serve the position fixes that `service.locating` makes of bearings."""

import enum
import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pdpdoa.common.errors import InputError

from .common import AllowedKeys, SecretKey, ServerKeys, hint_after, on_stop_signal, stop_event
from .rows import RowFormat, RowWriter

if TYPE_CHECKING:
    from pdpdoa.location.fixes.fix import Fix
    from pdpdoa.service.web.map_feed import Tiles

#: A pipe is read to its end before any fix is printed, so the hint is given if that takes longer than this.
PIPE_HINT_S = 5
#: For someone who pipes `pdpdoa listen` in, which never ends.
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
    if sigma_deg is not None and not 0 <= sigma_deg <= 90:
        raise InputError("--sigma-deg: must be from 0 to 90")
    if max_age_s is not None and not 1 <= max_age_s <= 1e9:
        raise InputError("--max-age-s: must be from 1 to 1e9")
    if bind and not endpoints:
        raise InputError("--bind: publishes live positions, so it needs a station's endpoint among the sources")
    if tiles and not http:
        raise InputError("--tiles: is for the map, so it needs --http")
    if allow and not (bind and secret_key):
        raise InputError("--allow: needs --bind and --secret-key")
    if secret_key and not (server_key or allow):
        raise InputError("--secret-key: goes with --server-key or --allow")
    from pdpdoa.service.locating.locator import TOPICS
    from pdpdoa.service.locating.outputs import Outputs
    from pdpdoa.service.locating.runs import Run
    from pdpdoa.service.logs import log_to_stderr
    from pdpdoa.service.stream.subscription import subscribe_to_each

    log_to_stderr(with_time=bool(endpoints or http))
    outputs = Outputs(
        bind=as_endpoint(bind) if bind else bind,
        secret_key=secret_key,
        allowed_keys=allow or [],
        http=http,
        tiles=_tiles(tiles, tiles_credit),
        cot=cot,
    )
    printer = _FixPrinter(fix_format)
    run = Run(outputs=outputs, paths=paths, sigma_deg=sigma_deg, max_age_s=max_age_s, show=printer.print)
    if "-" in sources:
        hint_after(PIPE_HINT_S, lambda: None if printer.has_printed else PIPE_HINT)
    if not endpoints:
        run.once(_wait_for_stop_signal)
        return
    subscriptions = subscribe_to_each(endpoints, TOPICS, secret_key if server_key else None, server_key or [])
    run.live(subscriptions, stop_event())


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


def _wait_for_stop_signal() -> None:
    stop_event().wait()


class _FixPrinter:
    """Prints a row for each fix, or one GeoJSON FeatureCollection for each batch of them."""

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
