"""`pdpdoa calibrate`."""

import contextlib
import dataclasses
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from pdpdoa.calibration import LIVE
from pdpdoa.common.errors import InputError
from pdpdoa.estimation.arrays.layout import is_line, wrapped_deg

from .common import (
    ConfigFile,
    Datatype,
    FileChannels,
    RecordedFrequency,
    RecordedRate,
    Variable,
    load,
    on_stop_signal,
    output_file,
)

if TYPE_CHECKING:
    from pdpdoa.calibration.file import Calibration
    from pdpdoa.calibration.schedule import Stretch

FORMS = (
    "a reference is REC@DEG, with an angle from -360 to 360, or REC@FILE.csv, or REC@injected; "
    "a T after the angle makes it a compass bearing from true north"
)


def calibrate(
    references: Annotated[
        list[str],
        typer.Argument(
            metavar="REC@DEG...",
            help="REC@-30 is a source at a known angle, and REC@injected one signal split to every channel. "
            "REC@215T is a source at a compass bearing from true north. "
            "REC@FILE.csv is many angles in one recording, with the columns start_s, end_s, and angle_deg or "
            "compass_deg. "
            "REC is a recording in any form; with a file for each channel, their folder or a pattern: 'left_ch*'. "
            "The word live takes samples from the configured source.",
        ),
    ],
    config: ConfigFile,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The calibration file to write.", callback=output_file)
    ],
    fit_positions: Annotated[
        bool, typer.Option("--fit-positions", help="Needs three or more angles; a plane four.")
    ] = False,
    fit_response: Annotated[
        bool, typer.Option("--fit-response", help="Measure how each antenna's response changes with angle.")
    ] = False,
    band: Annotated[str | None, typer.Option(help="Listen to the references in this band only.")] = None,
    seconds: Annotated[float, typer.Option(help="How long to listen to a live reference.")] = 0.5,
    angle_error_deg: Annotated[
        float, typer.Option(help="How far each angle may be off, as one standard deviation.")
    ] = 0.0,
    frequency_hz: RecordedFrequency = None,
    sample_rate_hz: RecordedRate = None,
    datatype: Datatype = None,
    file_channels: FileChannels = None,
    variable: Variable = None,
) -> None:
    """Measure the antennas and cables against known angles.

    It fits the channels' gains, phases and delays, and on request the elements' positions and response.
    """
    if not (0 < seconds < 1e6 and 0 <= angle_error_deg <= 45):
        raise InputError("--seconds must be positive, and --angle-error-deg from 0 to 45")
    settings = load(config)
    wanted = [(text, *_parse(text, is_line(settings.array.positions_m))) for text in references]
    from pdpdoa.calibration.fit import fit
    from pdpdoa.service.acquisition.references import LiveReferences, from_recording, from_schedule

    said: dict[str, Any] = {"frequency_hz": frequency_hz, "sample_rate_hz": sample_rate_hz, "datatype": datatype}
    said |= {"file_channels": file_channels, "variable": variable}
    on_stop_signal(_interrupt)  # So that the receiver is closed in good order.
    with contextlib.ExitStack() as stack:
        live, measured = None, []
        for text, name, angle_deg, is_compass in wanted:
            if isinstance(angle_deg, list):
                measured += from_schedule(settings, Path(name), angle_deg, band, **said)
                continue
            if name != LIVE:
                measured.append(from_recording(settings, Path(name), angle_deg, band, is_compass, **said))
                continue
            live = live or stack.enter_context(contextlib.closing(LiveReferences(settings, seconds, band)))
            if sys.stdin.isatty() and len(wanted) > 1:
                typer.prompt(f"Set up {text}, then press Enter", default="", show_default=False, err=True)
            measured.append(live.measure(angle_deg, is_compass))
        result = fit(
            measured, settings.array.positions_m, settings.array.rows, fit_positions, angle_error_deg, fit_response
        )
        if live and live.needs_reopening_test:
            result.calibration.save(output)  # The test may take a minute, and Ctrl-C must not lose the work.
            print("leave the reference on: reopening the receiver to see whether it keeps its phases", file=sys.stderr)
            result = live.test_reopening(result)
    _report(result.calibration)
    result.calibration.save(output)
    if result.calibration.response:
        from pdpdoa.analysis.plots import plot_response

        plot_response(plot := output.with_name(f"{output.stem}-response.png"), result.calibration)
        print(f"plot: {plot}")
    for note in result.notes + _compass_notes(wanted, settings.location.heading_deg):
        print(f"note: {note}", file=sys.stderr)


def _compass_notes(wanted: Sequence[tuple[str, str, object, bool]], heading_deg: float | None) -> list[str]:
    """A forgotten T turns every bearing, and no fit can show that."""
    plain = [(text, angle) for text, _, angle, is_compass in wanted if isinstance(angle, float) and not is_compass]
    return [
        f"{text} counts from the array's forward, and so is {(heading_deg + angle_deg) % 360:.0f}° from true north; "
        f"for a compass bearing, write {text}T"
        for text, angle_deg in plain[:1]
        if heading_deg
    ]


def _interrupt() -> None:
    raise KeyboardInterrupt


def _parse(text: str, on_line: bool) -> "tuple[str, float | list[Stretch] | None, bool]":
    """The recording; its angle, its schedule, or None for an injected signal; and whether the angle is from north."""
    name, at, place = text.rpartition("@")
    if at and place == "injected":
        return name or LIVE, None, False
    is_compass = place.endswith(("T", "t"))
    try:
        angle_deg = float(place[: -1 if is_compass else None].replace("−", "-").rstrip().removesuffix("°"))
    except ValueError:
        return *_parse_schedule(text, on_line), False
    if not at:
        raise InputError(f"{text}: {FORMS}")
    return name or LIVE, _checked_angle(text, angle_deg, on_line and not is_compass), is_compass


def _parse_schedule(text: str, on_line: bool) -> "tuple[str, list[Stretch]]":
    from pdpdoa.calibration.schedule import read_schedule

    # Either path may hold an @ of its own.
    splits = [(text[:at], Path(os.path.expanduser(text[at + 1 :]))) for at, mark in enumerate(text) if mark == "@"]
    files = [split for split in splits if os.path.isfile(split[1])] or [
        s for s in splits if s[1].suffix.lower() == ".csv"
    ]
    if not files:
        raise InputError(f"{text}: {FORMS}")
    name, path = files[0]
    if name in (LIVE, ""):
        raise InputError(f"{text}: a CSV's times count in a recording; make one with `pdpdoa record`")
    stretches = read_schedule(path)
    return name, [
        dataclasses.replace(own, angle_deg=_checked_angle(own.label, own.angle_deg, on_line and not own.is_compass))
        for own in stretches
    ]


def _checked_angle(label: str, angle_deg: float, on_line: bool) -> float:
    if not abs(angle_deg) <= 360:
        raise InputError(f"{label}: in REC@DEG or a CSV, an angle is from -360 to 360, not {angle_deg:g}")
    if on_line and abs(wrapped_deg(angle_deg)) > 90:
        raise InputError(f"{label}: a line cannot tell front from back, so a reference's angle is from -90 to 90")
    return float(wrapped_deg(angle_deg))


def _report(calibration: "Calibration") -> None:
    print("channel  gain dB  phase °  delay samples  position m")
    for n, channel in enumerate(calibration.valid_for.channels):
        delay = "unknown" if calibration.delay_samples is None else f"{calibration.delay_samples[n]:+.3f}"
        print(
            f"{channel:7}  {calibration.gain_db[n]:+7.2f}  {calibration.phase_deg[n]:+7.1f}  {delay:>13}  "
            + " ".join(f"{value:10.4f}" for value in np.atleast_1d(calibration.positions_m[n]))
        )
    for reference in calibration.references:
        place = "injected" if reference.angle_deg is None else f"{reference.angle_deg:g}"
        residual = "gave delays only" if reference.residual_deg is None else f"residual {reference.residual_deg:.2f}°"
        if reference.fitted_angle_deg is not None:
            residual += f", fits best at {reference.fitted_angle_deg:.2f}°"
        if reference.left_out_error_deg is not None:
            residual += f", reads {reference.left_out_error_deg:+.2f}° off when left out"
        detail = f", {residual}" * (len(calibration.references) > 1)
        print(f"{reference.source}@{place}: SNR {reference.snr_db:.1f} dB{detail}")
    print(f"residual: {calibration.residual_deg:.3f}° rms of phase")
    if calibration.response:
        errors = [
            (r.left_out_error_deg, r.plain_error_deg) for r in calibration.references if r.residual_deg is not None
        ]
        left_out_deg, plain_deg = (math.sqrt(np.mean(np.square(column))) for column in zip(*errors, strict=True))
        print(
            f"left out in turn, the references read {left_out_deg:.2g}° rms off; without the response, {plain_deg:.2g}°"
        )
        print(f"expected error between the references: {calibration.response.expected_error_deg:.2g}° rms")
