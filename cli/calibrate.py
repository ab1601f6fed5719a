"""`pdpdoa calibrate`: parses the references, measures them, fits a calibration, and prints and saves it."""

import contextlib
import dataclasses
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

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
    from pdpdoa.calibration.file import Calibration, ReferenceRecord
    from pdpdoa.calibration.schedule import Segment

FORMS = (
    "a reference is REC@DEG, with an angle from -360 to 360, or REC@FILE.csv, or REC@injected; "
    "a T after the angle makes it a compass bearing from true north"
)


class _ReferenceArgument(NamedTuple):
    """One REC@... of the command line. With neither an angle nor a schedule, the signal is injected."""

    text: str
    #: The recording, or `LIVE`.
    source: str
    angle_deg: float | None = None
    #: True if the angle is from true north, and not from the array's forward.
    is_compass: bool = False
    schedule: "list[Segment] | None" = None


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
    arguments = [_parse(text, is_line(settings.array.positions_m)) for text in references]
    from pdpdoa.calibration.fit import fit
    from pdpdoa.service.acquisition.references import LiveReferences, from_recording, from_schedule

    hints: dict[str, Any] = {
        "frequency_hz": frequency_hz,
        "sample_rate_hz": sample_rate_hz,
        "datatype": datatype,
        "file_channels": file_channels,
        "variable": variable,
    }
    on_stop_signal(_interrupt)  # The exception closes the receiver in good order.
    with contextlib.ExitStack() as stack:
        live = None
        measured = []
        for argument in arguments:
            path = Path(argument.source)
            if argument.schedule is not None:
                measured += from_schedule(settings, path, argument.schedule, band, **hints)
            elif argument.source != LIVE:
                measured.append(from_recording(settings, path, argument.angle_deg, band, argument.is_compass, **hints))
            else:
                if live is None:
                    live = stack.enter_context(contextlib.closing(LiveReferences(settings, seconds, band)))
                if sys.stdin.isatty() and len(arguments) > 1:
                    typer.prompt(f"Set up {argument.text}, then press Enter", default="", show_default=False, err=True)
                measured.append(live.measure(argument.angle_deg, argument.is_compass))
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

        plot = output.with_name(f"{output.stem}-response.png")
        plot_response(plot, result.calibration)
        print(f"plot: {plot}")
    for note in result.notes + _compass_notes(arguments, settings.location.heading_deg):
        print(f"note: {note}", file=sys.stderr)


def _compass_notes(arguments: Sequence[_ReferenceArgument], heading_deg: float | None) -> list[str]:
    """A note on the first angle that has no T. A forgotten T rotates every bearing, and no fit can show that."""
    if not heading_deg:
        return []
    for argument in arguments:
        if argument.angle_deg is not None and not argument.is_compass:
            compass_deg = (heading_deg + argument.angle_deg) % 360
            return [
                f"{argument.text} counts from the array's forward, and so is {compass_deg:.0f}° from true north; "
                f"for a compass bearing, write {argument.text}T"
            ]
    return []


def _interrupt() -> None:
    raise KeyboardInterrupt


def _parse(text: str, on_line: bool) -> _ReferenceArgument:
    source, at_sign, place = text.rpartition("@")
    if at_sign and place == "injected":
        return _ReferenceArgument(text, source or LIVE)
    is_compass = place.endswith(("T", "t"))
    number = place[:-1] if is_compass else place
    try:
        angle_deg = float(number.replace("−", "-").rstrip().removesuffix("°"))
    except ValueError:
        return _parse_schedule(text, on_line)
    if not at_sign:
        raise InputError(f"{text}: {FORMS}")
    angle_deg = _checked_angle(text, angle_deg, on_line and not is_compass)
    return _ReferenceArgument(text, source or LIVE, angle_deg, is_compass)


def _parse_schedule(text: str, on_line: bool) -> _ReferenceArgument:
    from pdpdoa.calibration.schedule import read_schedule

    source, path = _split_at_schedule(text)
    if source in (LIVE, ""):
        raise InputError(f"{text}: a CSV's times count in a recording; make one with `pdpdoa record`")
    schedule = []
    for segment in read_schedule(path):
        angle_deg = _checked_angle(segment.label, segment.angle_deg, on_line and not segment.is_compass)
        schedule.append(dataclasses.replace(segment, angle_deg=angle_deg))
    return _ReferenceArgument(text, source, schedule=schedule)


def _split_at_schedule(text: str) -> tuple[str, Path]:
    """Either path may hold an @ too, so split at the first that a file follows, or else a CSV's name."""
    at_signs = [index for index, character in enumerate(text) if character == "@"]
    splits = [(text[:index], Path(os.path.expanduser(text[index + 1 :]))) for index in at_signs]
    for source, path in splits:
        if os.path.isfile(path):
            return source, path
    for source, path in splits:
        if path.suffix.lower() == ".csv":
            return source, path
    raise InputError(f"{text}: {FORMS}")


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
        line = f"{reference.source}@{place}: SNR {reference.snr_db:.1f} dB"
        if len(calibration.references) > 1:
            line += f", {_describe_fit(reference)}"
        print(line)
    print(f"residual: {calibration.residual_deg:.3f}° rms of phase")
    if calibration.response:
        used = [reference for reference in calibration.references if reference.residual_deg is not None]
        left_out_deg = _rms([reference.left_out_error_deg for reference in used])
        plain_deg = _rms([reference.plain_error_deg for reference in used])
        print(
            f"left out in turn, the references read {left_out_deg:.2g}° rms off; without the response, {plain_deg:.2g}°"
        )
        print(f"expected error between the references: {calibration.response.expected_error_deg:.2g}° rms")


def _describe_fit(reference: "ReferenceRecord") -> str:
    text = "gave delays only" if reference.residual_deg is None else f"residual {reference.residual_deg:.2f}°"
    if reference.fitted_angle_deg is not None:
        text += f", fits best at {reference.fitted_angle_deg:.2f}°"
    if reference.left_out_error_deg is not None:
        text += f", reads {reference.left_out_error_deg:+.2f}° off when left out"
    return text


def _rms(values: Sequence[float | None]) -> float:
    return math.sqrt(np.mean(np.square(np.array(values, float))))
