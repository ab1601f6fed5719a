"""The terminal table of `pdpdoa listen`."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import cast

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from pdpdoa.processing.messages import BearingReport, keys_of
from pdpdoa.service.client import Bearing, Message, Source, Status
from pdpdoa.service.signal_list import SignalList

STALE_S = 3.0
SCAN_TOPIC = "bearing/scan/"


def _text(value: object, style: str = "") -> Text:
    """Names come from the network: no markup and no escape codes."""
    return Text("".join(c if c.isprintable() else "?" for c in str(value)), style=style)


def _direction(source: Source) -> tuple[str, str]:
    """Its angles and their errors, to the digits that the errors leave a meaning."""

    def shown(angle_deg: float, sigma_deg: float) -> tuple[str, str]:
        digits = 2 if sigma_deg < 0.1 else 1 if sigma_deg < 10 else 0
        return f"{angle_deg:+.{digits}f}°", f"{max(sigma_deg, 0.01):.{digits}f}°"

    angle, sigma = shown(source["angle_deg"], source["sigma_deg"])
    if "elevation_deg" not in source:
        return angle, sigma
    up, up_sigma = shown(source["elevation_deg"], source["elevation_sigma_deg"])
    return f"{angle}, up {up}", f"{sigma}, up {up_sigma}"


def _compass(source: Source) -> Text:
    compass_deg, sigma_deg = source.get("compass_deg"), source.get("compass_sigma_deg")
    return _text("–" if compass_deg is None else f"{round(compass_deg) % 360:03}° ± {sigma_deg or 0:.0f}°", "bold")


def _rows(bearing: Bearing, notes: list[str], has_compass: bool) -> Iterator[list[Text]]:
    """One for each source."""
    # An earlier release's bearing is its only source, under the same keys.
    for index, source in enumerate(bearing.sources or [cast(Source, keys_of(bearing))]):
        angle, sigma = _direction(source)
        names = ("", f"  source {index + 1}") if index else (bearing.station, bearing.band)
        flags = ["echo"] * source.get("echo", False) if index else bearing.flags + notes
        angles = [_text(angle, "bold"), _text(sigma), *[_compass(source)] * has_compass]
        figures = f"{source['ambiguity']:.1%}", f"{source['snr_db']:.1f}"
        yield [*map(_text, names), *angles, *map(_text, figures), _text(" ".join(flags), "yellow")]


def _signal_row(station: str, bearing: BearingReport, notes: list[str], has_compass: bool) -> list[Text]:
    angle, sigma = _direction(bearing.sources[0])
    others = [f"{'echo' if each['echo'] else 'also'} {each['angle_deg']:+.0f}°" for each in bearing.sources[1:]]
    place = station, f"{bearing.frequency_hz / 1e6:.4f}", f"{(bearing.bandwidth_hz or 0) / 1e3:.1f}"
    angles = [_text(angle, "bold"), _text(sigma), *([_compass(bearing.sources[0])] if has_compass else [])]
    flags = " ".join(bearing.flags + others + notes)
    return [*map(_text, place), *angles, _text(f"{bearing.snr_db:.1f}"), _text(flags, "yellow")]


def _status_line(status: Status) -> str:
    source = status.source
    state = "up" if source["state"] == "up" else f"{source['state']} ({source['reason']})"
    lost = sum(status.counters["dropped_samples"].values())
    line = f"source {state}, calibration {status.calibration['state']}, {lost} samples lost"
    if left_out := status.counters.get("signals_left_out"):
        line += f", {left_out} signals left out"
    if status.location and status.location["state"] in ("down", "no_fix", "no_heading"):
        line += f"; {status.location['reason']}"
    return line


def _drawable(messages: Iterable[Message], skip: Callable[[str], None]) -> Iterator[Message]:
    """Each is drawn once on trial, since a value of the wrong type would stop the thread that draws the table."""
    for message in messages:
        try:
            if isinstance(message, Status):
                _status_line(message)
            elif isinstance(message, Bearing):
                list(_rows(message, [], has_compass=True))
                if message.topic == SCAN_TOPIC and message.sources:
                    _signal_row(message.station, message, [], has_compass=True)
                    # `SignalList` compares these with those of other messages.
                    math.remainder(message.angle_deg + message.sigma_deg, 360)
        except (TypeError, ValueError, LookupError, AttributeError, OverflowError) as error:
            skip(f"a message of {message.station!r:.60} has a wrong value: {error!r:.200}")
        else:
            yield message


def _signal_table(scans: dict[str, SignalList], most: int, has_compass: bool) -> Table:
    table, now_s = Table(box=box.SIMPLE_HEAD, pad_edge=False), time.monotonic()
    for name in ("station", "MHz", "kHz wide", "bearing", "± 1σ", *["compass"] * has_compass, "SNR dB", "flags"):
        table.add_column(name, justify="left" if name in ("station", "flags") else "right")
    for station, heard in sorted(scans.items()):
        signals, more = heard.recent(now_s, max(most // len(scans), 3))
        for signal in signals:
            age_s = now_s - signal.heard_s
            notes = [f"({age_s:.0f} s ago)"] if age_s > STALE_S else []
            table.add_row(*_signal_row(station, signal.latest, notes, has_compass), style="dim" if notes else None)
        if more:
            table.add_row("", f"{more} more", style="dim")
    return table


def show(messages: Iterable[Message], endpoints: list[str], skip: Callable[[str], None]) -> None:
    """`skip` is told why a message cannot be shown."""
    messages = _drawable(messages, skip)
    latest: dict[tuple[str, str], tuple[Message, float]] = {}
    scans: dict[str, SignalList] = {}
    #: The stations whose "scan" is a scan, and not a band of that name.
    scanning: set[str] = set()
    missed, has_compass, lock, console = 0, False, threading.Lock(), Console()

    def draw() -> Group:
        table, compass = Table(box=box.SIMPLE_HEAD, pad_edge=False), has_compass
        for name in ("station", "band", "bearing", "± 1σ", *["compass"] * compass, "wrong lobe", "SNR dB", "flags"):
            table.add_column(name, justify="left" if name in ("station", "band", "flags") else "right")
        notes = []
        for _, (message, received_s) in sorted(latest.copy().items()):
            age_s = time.monotonic() - received_s
            stale = age_s > STALE_S
            if isinstance(message, Bearing):
                for row in _rows(message, [f"({age_s:.0f} s ago)"] * stale, compass):
                    table.add_row(*row, style="dim" if stale else None)
            elif isinstance(message, Status):
                line = f"silent for {age_s:.0f} s" if stale else _status_line(message)
                is_well = not stale and message.source["state"] == "up"
                notes.append(_text(f"{message.station}: {line}", "dim" if is_well else "red"))
        if missed:
            notes.append(_text(f"{missed} messages missed", "yellow"))
        tables = [table] if table.rows or not scans else []
        with lock:
            room = console.height - 7 - len(notes) - (len(table.rows) + 4) * len(tables)
            return Group(*tables, *([_signal_table(scans, room, compass)] if scans else []), *notes)

    # A daemon in the same terminal logs as it starts, which would tear the table.
    print(f"waiting for {', '.join(endpoints)} (a daemon's first start compiles its kernels)")
    messages = itertools.dropwhile(lambda m: isinstance(m, Status) and m.source["state"] == "starting", messages)
    first = list(itertools.islice(messages, 1))
    time.sleep(0.2)
    with Live(console=console, get_renderable=draw, refresh_per_second=8):
        for message in itertools.chain(first, messages):
            if isinstance(message, Status) and "signals_left_out" in message.counters:
                scanning.add(message.station)
                latest.pop((message.station, SCAN_TOPIC), None)
            is_of_scan = message.topic == SCAN_TOPIC and message.station in scanning
            if is_of_scan and isinstance(message, Bearing) and message.sources:
                with lock:
                    scans.setdefault(message.station, SignalList()).note(message, time.monotonic())
            else:
                latest[message.station, message.topic] = message, time.monotonic()
            missed += message.missed
            has_compass |= isinstance(message, Bearing) and message.compass_deg is not None
