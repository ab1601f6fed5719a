"""Estimates what a band's squelch lets through, and turns it into messages."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..calibration.keeper import Keeper
from ..drivers.source import Tuning
from ..estimation import Estimator
from ..estimation.band_filter import BandFilter
from ..estimation.bearing import BearingSolver, Solution
from ..estimation.conditioning import snapshot_power_dbfs
from ..estimation.geometry import Complexes, Geometry
from ..estimation.wavefront import Wavefront
from ..estimation.window import Window
from .gate import Piece

#: A signal further than this from the band's centre, relatively, gets its own wavelength.
#: Nearer in, the difference is less than anyone knows the positions to.
OWN_WAVELENGTH_OFFSET = 1e-3
SOLVED_KEYS = ("angle_deg", "sigma_deg", "alt_angle_deg", "ambiguity", "snr_db", "coherence")


class Sink(Protocol):
    """Takes the bodies of messages. `handed_at_s` is when their newest sample left the driver."""

    def snapshots(self, body: dict[str, Any], handed_at_s: float) -> None: ...

    def bearing(self, body: dict[str, Any], handed_at_s: float) -> None: ...


@dataclass(frozen=True)
class Aim:
    """What a band listens to, and with what."""

    name: str
    geometry: Geometry
    tuning: Tuning
    filter: BandFilter
    method: str
    estimator: Estimator

    @property
    def sample_rate_hz(self) -> float:
        return self.tuning.sample_rate_hz / self.filter.decimation


class Reporter:
    def __init__(self, aim: Aim, keeper: Keeper, sink: Sink) -> None:
        self._aim, self._keeper, self._sink = aim, keeper, sink
        self._solver = BearingSolver(aim.geometry, None if aim.method == "pdp" else self._pick)
        self._heading: dict[str, Any] = {
            "band": aim.name,
            "frequency_hz": aim.geometry.frequency_hz,
            "sample_rate_hz": aim.sample_rate_hz,
        }
        self._gap_owed: set[str] = set()
        #: That of the latest bearing.
        self.solution: Solution | None = None

    def note_gap(self) -> None:
        """It is flagged on the next message of each topic, however long the squelch delays that."""
        self._gap_owed = {"snapshots", "bearing"}

    def snapshots(self, piece: Piece, time_ns: int) -> None:
        estimates = self._aim.estimator.estimate(piece.iq)
        dead = self.solution and "dead_channel" in self.solution.flags
        body = self._heading | {
            "time_ns": time_ns,
            "samples": piece.iq.shape[1],
            "flags": self._flags("snapshots", piece.flags | {"dead_channel"} if dead else piece.flags),
            "angle_deg": estimates.angle_deg,
            "coherence": estimates.coherence,
            "power_dbfs": snapshot_power_dbfs(piece.iq),
        }
        self._sink.snapshots(body, piece.handed_at_s)

    def bearing(
        self, window: Window, wave: Wavefront | None, time_ns: int, flags: frozenset[str], handed_at_s: float
    ) -> None:
        """Without a wavefront, the bearing's values are nil."""
        geometry, solution = self._aim.geometry, None
        if wave:
            uncertainty = self._keeper.uncertainty(geometry.frequency_hz - self._aim.tuning.frequency_hz)
            self.solution = solution = self._solver.solve(wave, uncertainty, self._frequency_ratio(wave))
        power = float(window.covariance.trace().real) / geometry.elements
        body = self._heading | {
            "time_ns": time_ns,
            "samples": window.samples,
            **{key: getattr(solution, key, None) for key in SOLVED_KEYS},
            "power_dbfs": 10 * math.log10(power) if power > 0 else None,
            "flags": self._flags("bearing", flags.union(solution.flags if solution else ["dead_channel"])),
        }
        self._sink.bearing(body, handed_at_s)

    def _flags(self, topic: str, flags: frozenset[str]) -> list[str]:
        if topic in self._gap_owed:
            self._gap_owed.remove(topic)
            flags |= {"gap"}
        return sorted(flags)

    def _frequency_ratio(self, wave: Wavefront) -> float:
        per_turn = self._aim.sample_rate_hz / self._aim.geometry.frequency_hz
        if not OWN_WAVELENGTH_OFFSET < per_turn / 2 < 0.5 or (centre_turns := wave.centre_turns()) is None:
            return 1.0
        offset = math.remainder(centre_turns - self._aim.filter.centre_turns, 1) * per_turn
        return 1 + offset if abs(offset) > OWN_WAVELENGTH_OFFSET else 1.0

    def _pick(self, snapshot: Complexes) -> float:
        angle_deg = self._aim.estimator.estimate(np.ascontiguousarray(snapshot[:, None])).angle_deg[0]
        return math.sin(math.radians(angle_deg))
