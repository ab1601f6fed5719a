"""One band's path from samples to messages: filter, squelch, snapshots and bearings."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..calibration.keeper import Keeper
from ..drivers.source import Tuning, duration_ns
from ..estimation import Estimator
from ..estimation.band_filter import BandFilter
from ..estimation.bearing import BearingSolver, Solution
from ..estimation.bursts import Burst, BurstFinder
from ..estimation.conditioning import snapshot_power_dbfs
from ..estimation.geometry import Complexes, Geometry, Samples
from ..estimation.squelch import holds_signal
from ..estimation.wavefront import Wavefront
from ..estimation.window import Window
from .gate import Gate, Piece

#: When the squelch opens, this share of the window before is sent too: a signal may have begun there.
LEAD_IN = 0.25
#: A long window is tested this often while it fills, so that snapshots need not wait for its end.
PROBE_S = 0.1
#: The most that a closed squelch holds back, except between bursts.
HOLD_S = 0.5
#: A signal further than this from the band's centre, relatively, gets its own wavelength.
#: Nearer in, the difference is less than anyone knows the positions to.
OWN_WAVELENGTH_OFFSET = 1e-3


class Sink(Protocol):
    """Takes the bodies of messages. `handed_at_s` is when their newest sample left the driver."""

    def snapshots(self, body: dict[str, Any], handed_at_s: float) -> None: ...

    def bearing(self, body: dict[str, Any], handed_at_s: float) -> None: ...


@dataclass(frozen=True)
class BandPlan:
    name: str
    geometry: Geometry
    #: None for the whole stream.
    bandwidth_hz: float | None
    #: Infinite for one window over everything.
    window_s: float
    false_alarm: float
    squelch: bool
    bursts: bool
    snapshots: bool
    method: str


class Band:
    """Lives for as long as the receiver's tuning does."""

    def __init__(self, plan: BandPlan, tuning: Tuning, estimator: Estimator, keeper: Keeper, sink: Sink) -> None:
        self.plan, self._estimator, self._keeper, self._sink = plan, estimator, keeper, sink
        self._input_rate_hz = tuning.sample_rate_hz
        self._offset_hz = plan.geometry.frequency_hz - tuning.frequency_hz
        self.filter = BandFilter(
            tuning.sample_rate_hz,
            self._offset_hz,
            plan.bandwidth_hz,
            keeper.delay_samples(tuning.sample_rate_hz),
        )
        self.sample_rate_hz = tuning.sample_rate_hz / self.filter.decimation
        self.window_samples = max(round(min(plan.window_s * self.sample_rate_hz, 2**62)), 1)
        self._solver = BearingSolver(plan.geometry, None if plan.method == "pdp" else self._pick)
        self._heading: dict[str, Any] = {
            "band": plan.name,
            "frequency_hz": plan.geometry.frequency_hz,
            "sample_rate_hz": self.sample_rate_hz,
        }
        hold = 2 * self.window_samples + 20_000 if plan.bursts else round(HOLD_S * self.sample_rate_hz)
        self._gate = Gate(self._send_snapshots, hold)
        self._gap_owed = {"snapshots": False, "bearing": False}
        self.solution: Solution | None = None
        self.hears_signal = False
        self._heard_at = 0
        self._window_ns = 0

    def begin(self, time_ns: int, after_gap: bool) -> None:
        """Start an unbroken stretch of samples."""
        self._begin_ns = time_ns
        self.filter.reset()
        self._count = 0
        self._window = Window(self.plan.geometry.elements)
        #: The stretches of flagged samples that a bearing may still cover, as start, stop and flags.
        self._flagged: deque[tuple[int, int, frozenset[str]]] = deque()
        self._gate.forget_before(math.inf)
        self._gate.is_open = not self.plan.squelch
        self._finder = None
        if self.plan.bursts:
            self._finder = BurstFinder(
                self.plan.geometry.elements,
                self.sample_rate_hz,
                self.filter.noise_memory,
                self.window_samples,
                self.plan.false_alarm,
            )
        if after_gap:
            self._gap_owed = dict.fromkeys(self._gap_owed, True)

    def bridge(self, time_ns: int) -> None:
        """Carry the window on across a gap, as one window over a whole recording must."""
        window, flags = self._window, self._flags_between(-1, self._count)
        self.begin(time_ns, after_gap=True)
        self._window = window
        self._flagged.append((-1, 0, frozenset(flags)))

    def push(self, iq: Samples, flags: frozenset[str], handed_at_s: float) -> None:
        """Take samples that have been through `filter` and the calibration."""
        piece = Piece(iq, self._count, flags, handed_at_s)
        self._handed_at_s = handed_at_s
        if flags and self._flagged and self._flagged[-1][1:] == (piece.start, flags):
            self._flagged[-1] = self._flagged[-1][0], piece.stop, flags
        elif flags:
            self._flagged.append((piece.start, piece.stop, flags))
        if self.plan.snapshots:
            self._gate.push(piece)
        if self._finder:
            self._count = piece.stop
            self._take_bursts(self._finder.push(iq))
            self._forget_before(self._finder.kept_from, 0)
        else:
            self._fill_windows(piece)

    def end(self) -> None:
        """The stretch is over: what has been gathered makes a last, shorter window."""
        if self._finder:
            self._take_bursts(self._finder.finish())
        elif self._window.samples:
            self._close_window()
        self.hears_signal = False

    def _fill_windows(self, piece: Piece) -> None:
        probe = max(round(PROBE_S * self.sample_rate_hz), 16)
        # Together the early looks add a tenth to the false alarms of snapshots, and none to bearings.
        early_false_alarm = 0.1 * self.plan.false_alarm * probe / self.window_samples
        while self._count < piece.stop:
            filled = self._window.samples
            if not filled:
                self._window_ns = self._time_ns(self._count)
            take = min(piece.stop - self._count, self.window_samples - filled, probe - filled % probe)
            self._window.add(piece.iq, self._count - piece.start, self._count - piece.start + take)
            self._count += take
            if self._window.samples == self.window_samples:
                self._close_window()
            elif not self._gate.is_open and self._window.samples % probe == 0 and self._listen(early_false_alarm):
                self._open_gate()

    def _listen(self, false_alarm: float) -> Wavefront | None:
        """The window's wavefront, if the squelch finds one."""
        window, memory = self._window, self.filter.noise_memory
        if not holds_signal(window, window.samples / memory, false_alarm):
            return None
        # Noise may be more coloured than the band's filter alone would make it.
        wave = Wavefront.of(window, memory)
        if wave and wave.looks < window.samples / memory and not holds_signal(window, wave.looks, false_alarm):
            return None
        return wave

    def _open_gate(self) -> None:
        self._gate.release_before(math.inf)
        self._gate.is_open = True

    def _close_window(self) -> None:
        window, wave = self._window, self._listen(self.plan.false_alarm)
        self.hears_signal = wave is not None
        flags = self._flags_between(self._count - window.samples, self._count)
        if wave:
            self._open_gate()
            self._send_bearing(window, wave, self._window_ns, flags)
        elif self.plan.squelch:
            self._gate.is_open = False
        else:
            self._send_bearing(
                window, Wavefront.of(window, self.filter.noise_memory), self._window_ns, flags | {"weak"}
            )
        self._window = Window(self.plan.geometry.elements)
        self._forget_before(self._count, LEAD_IN * self.window_samples)

    def _take_bursts(self, bursts: list[Burst]) -> None:
        for burst in bursts:
            stop = burst.start + burst.window.samples
            self._gate.forget_before(burst.start)
            self._gate.release_before(stop)
            if wave := Wavefront.of(burst.window, self.filter.noise_memory):
                self._send_bearing(
                    burst.window, wave, self._time_ns(burst.start), self._flags_between(burst.start, stop)
                )
                self._heard_at = stop
        self.hears_signal = bool(bursts) or (
            self.hears_signal and self._count - self._heard_at < 2 * self.window_samples
        )

    def _flags_between(self, start: int, stop: int) -> set[str]:
        return {flag for first, last, flags in self._flagged if first < stop and last > start for flag in flags}

    def _forget_before(self, sample: int, lead_in: float) -> None:
        self._gate.forget_before(sample - lead_in)
        while self._flagged and self._flagged[0][1] <= sample:
            self._flagged.popleft()

    def _time_ns(self, sample: int) -> int:
        input_samples = self.filter.first_sample + sample * self.filter.decimation
        return self._begin_ns + duration_ns(input_samples, self._input_rate_hz)

    def _with_gap(self, topic: str, flags: set[str] | frozenset[str]) -> list[str]:
        """A gap is flagged on the next message of each topic, however long the squelch delays that."""
        owed, self._gap_owed[topic] = self._gap_owed[topic], False
        return sorted(flags | {"gap"} if owed else flags)

    def _send_snapshots(self, piece: Piece) -> None:
        estimates = self._estimator.estimate(piece.iq)
        dead = self.solution and "dead_channel" in self.solution.flags
        body = self._heading | {
            "time_ns": self._time_ns(piece.start),
            "samples": piece.iq.shape[1],
            "flags": self._with_gap("snapshots", piece.flags | {"dead_channel"} if dead else piece.flags),
            "angle_deg": estimates.angle_deg,
            "coherence": estimates.coherence,
            "power_dbfs": snapshot_power_dbfs(piece.iq),
        }
        self._sink.snapshots(body, piece.handed_at_s)

    def _send_bearing(self, window: Window, wave: Wavefront | None, time_ns: int, flags: set[str]) -> None:
        values: dict[str, float | None] = dict.fromkeys(
            ("angle_deg", "sigma_deg", "alt_angle_deg", "ambiguity", "snr_db", "coherence")
        )
        if wave:
            uncertainty = self._keeper.uncertainty(self._offset_hz)
            self.solution = self._solver.solve(wave, uncertainty, self._frequency_ratio(wave))
            values = {key: getattr(self.solution, key) for key in values}
            flags = flags.union(self.solution.flags)
        elif math.isfinite(self.plan.window_s):
            return
        else:
            flags = flags | {"dead_channel"}  # A whole recording always gets an answer, if only that.
        power = float(window.covariance.trace().real) / self.plan.geometry.elements
        body = self._heading | {"time_ns": time_ns, "samples": window.samples} | values
        body["power_dbfs"] = 10 * math.log10(power) if power > 0 else None
        body["flags"] = self._with_gap("bearing", flags)
        self._sink.bearing(body, self._handed_at_s)

    def _frequency_ratio(self, wave: Wavefront) -> float:
        per_turn = self.sample_rate_hz / self.plan.geometry.frequency_hz
        if not OWN_WAVELENGTH_OFFSET < per_turn / 2 < 0.5 or (centre_turns := wave.centre_turns()) is None:
            return 1.0
        offset = math.remainder(centre_turns - self.filter.centre_turns, 1) * per_turn
        return 1 + offset if abs(offset) > OWN_WAVELENGTH_OFFSET else 1.0

    def _pick(self, snapshot: Complexes) -> float:
        return float(np.sin(np.radians(float(self._estimator.estimate(snapshot[:, None]).angle_deg[0]))))
