"""`pdpdoa estimate`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from pdpdoa.common.errors import InputError
from pdpdoa.processing.messages import COLUMNS, BearingReport, Envelope, SnapshotsReport

from .common import ConfigFile, Datatype, FileChannels, RecordedFrequency, RecordedRate, Variable, load, progress
from .rows import RowFormat, RowWriter


def estimate(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...", help="SigMF, Heimdall frames, raw, .npy, .mat or .wav. Several are one channel each."
        ),
    ],
    config: ConfigFile,
    whole: Annotated[bool, typer.Option("--whole", help="One window over everything; always answers.")] = False,
    snapshots: Annotated[bool, typer.Option("--snapshots", help="A row for each snapshot instead.")] = False,
    row_format: Annotated[RowFormat, typer.Option("--format", help="json is JSON Lines too.")] = RowFormat.jsonl,
    frequency_hz: RecordedFrequency = None,
    sample_rate_hz: RecordedRate = None,
    datatype: Datatype = None,
    file_channels: FileChannels = None,
    variable: Variable = None,
) -> None:
    """Print the bearings in a recording."""
    settings = load(config)
    if snapshots and not settings.bands:
        raise InputError("--snapshots: the scan gives none; add a [[band]], or leave [scan] out")
    from pdpdoa.drivers.recordings.plain.reader import PlainRecording
    from pdpdoa.processing import DirectionFinder
    from pdpdoa.service.acquisition.sources import open_for

    opened = open_for(
        settings,
        files,
        frequency_hz=frequency_hz,
        sample_rate_hz=sample_rate_hz,
        datatype=datatype,
        file_channels=file_channels,
        variable=variable,
    )
    recording = opened.label
    printer = _Printer(settings.station, RowWriter(row_format), snapshots)
    with progress("estimating", opened.samples, in_logs=False) as advance:
        DirectionFinder(settings).replay(opened, printer, whole, snapshots, advance)
    if not settings.bands and not printer.writer.rows:
        print(f"{recording}: the scan found no signal", file=sys.stderr)
    elif whole and not printer.writer.rows:
        raise InputError(f"{recording}: is too short to fill a band's filter, which takes 10 / bandwidth_hz seconds")
    elif not printer.writer.rows:
        doubt = "; check the tuning, the rate and the datatype" * isinstance(opened, PlainRecording)
        print(f"{recording}: no signal opened the squelch{doubt}; --whole answers regardless", file=sys.stderr)


class _Printer:
    def __init__(self, station: str, writer: RowWriter, snapshots: bool) -> None:
        self._envelope = Envelope(station)
        self._snapshots = snapshots
        self.writer = writer

    def bearing(self, report: BearingReport, handed_at_s: float) -> None:
        if not self._snapshots:
            self.writer.write(self._envelope.wrap(report.band, report))

    def snapshots(self, report: SnapshotsReport, handed_at_s: float) -> None:
        step_ns = 1e9 / report.sample_rate_hz
        keys = [key for key in COLUMNS if getattr(report, key) is not None]
        columns = (getattr(report, key).astype(float).round(5).tolist() for key in keys)
        # The flags stay where programs expect them, before the later keys.
        order = dict.fromkeys(["band", "time_ns", *keys[:3], "flags"])
        for index, values in enumerate(zip(*columns, strict=True)):
            flags = [flag for flag in report.flags if flag != "gap" or index == 0]
            row = {"band": report.band, "time_ns": report.time_ns + round(index * step_ns), "flags": flags}
            self.writer.write(order | row | dict(zip(keys, values, strict=True)))
