"""`pdpdoa devices`, which lists SoapySDR receivers, and `pdpdoa record`, which writes a source's samples as SigMF."""

import contextlib
import dataclasses
import sys
from pathlib import Path
from typing import Annotated

import typer

from pdpdoa.common.errors import InputError, prefix_errors

from .common import ConfigFile, Force, load, progress, stop_event


def devices(args: Annotated[str, typer.Option(help="Narrow the search, as in driver=uhd.")] = "") -> None:
    """List the SoapySDR receivers that are attached."""
    from pdpdoa.drivers.soapy import api as soapy_api

    found = soapy_api.find_devices(args)
    for keys in found:
        label = keys.get("label", keys.get("driver", "?"))
        device_args = ",".join(f"{key}={value}" for key, value in keys.items() if key != "label")
        print(f'{label}\n  args = "{device_args}"\n  {_probe(device_args)}')
    if not found:
        if "driver" in soapy_api.parse_args(args):
            soapy_api.require_driver(args)
        modules = ", ".join(soapy_api.installed_drivers()) or "none; install your radio's soapysdr0.8-module-* package"
        print(f"no SoapySDR receiver was found (drivers installed: {modules})", file=sys.stderr)
        print('a KrakenSDR is not listed here: use kind = "heimdall" or "kraken-suite"', file=sys.stderr)


def _probe(device_args: str) -> str:
    """Open the device, and say how many channels it receives or why that failed."""
    from pdpdoa.drivers.soapy import api as soapy_api
    from pdpdoa.drivers.source import SourceError

    try:
        device = soapy_api.Device(device_args)
        try:
            return f"receive channels: {device.call('getNumChannels', soapy_api.RX)}"
        finally:
            device.attempt("unmake")
    except SourceError as error:
        return str(error)


def record(
    config: ConfigFile,
    seconds: Annotated[float, typer.Option(help="How much to record; gaps do not count.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The stem of the two files to write.")],
    force: Force = False,
) -> None:
    """Record the source as SigMF. Ctrl-C ends it early and keeps what there is."""
    if not 0 < seconds < 1e9:
        raise InputError(f"--seconds must be a positive number, not {seconds:g}")
    settings = load(config)
    from pdpdoa.drivers.recordings.sigmf_writer import SigmfWriter
    from pdpdoa.location.pose.logbook import Logbook
    from pdpdoa.processing.front_end import FrontEnd
    from pdpdoa.service.acquisition.capture import Capture

    metadata = {
        "core:author": settings.station,
        "core:hw": settings.source.kind,
        "pdpdoa:positions_m": settings.array.positions_m,
        "pdpdoa:channels": settings.array.rows,
        "pdpdoa:fov_deg": settings.array.fov_deg,
        "pdpdoa:elevation_deg": settings.array.elevation_deg,
        "pdpdoa:dc_removed": settings.source.remove_dc,
    }
    writer = SigmfWriter(output, metadata, force)
    # Replay does not remove DC by default, so what the live run would remove is removed here.
    front_end = FrontEnd(None, settings.source.remove_dc)
    stop = stop_event()
    try:
        with (
            prefix_errors(config),
            contextlib.closing(Capture(settings, stop)) as capture,
            progress("recording", seconds) as advance,
        ):
            logbook = Logbook(capture.poses)
            writer.changing_keys = logbook.keys
            for block in capture.blocks(seconds):
                logbook.note(block)
                conditioned = front_end(block)
                writer.write(dataclasses.replace(block, iq=conditioned.iq, clipped="clipped" in conditioned.flags))
                advance(block.samples / block.tuning.sample_rate_hz)
            pose_state, reason = capture.poses.state()
            if pose_state in ("down", "no_fix", "no_heading"):
                print(f"WARNING the recording lacks some of its pose: {reason}", file=sys.stderr)
    finally:
        writer.close()
        if writer.samples:
            print(f"{writer.meta_path}: {writer.samples} samples, {writer.gaps} gaps", file=sys.stderr)
