"""What a calibration leaves unknown, in the form that a bearing's error needs."""

from dataclasses import dataclass


@dataclass(slots=True)
class Uncertainty:
    #: Each element's measured phase variance in rad², as c0 + c1·u + c2·u², where u is the x of the unit vector
    #: toward the source. A misfit within it is no fault.
    phase_variance: tuple[float, float, float] = (0.0, 0.0, 0.0)
    #: The same for errors that may be there or not, such as unknown delays. They widen the error, and excuse no misfit.
    possible_phase_variance: float = 0.0
    #: Of an error common to all bearings, such as that of the references' angles, in the model's first coordinate.
    common_variance: float = 0.0
    #: Of a stretch of a whole line, whose error grows with the distance in u from a pivot.
    stretch_variance: float = 0.0
    stretch_pivot_u: float = 0.0
    #: What a plane adds to the phase variance, as d0·v + d1·u·v + d2·v², where v is the y of that vector.
    forward_variance: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def phase_variance_at(self, u: float, v: float) -> float:
        (c0, c1, c2), (d0, d1, d2) = self.phase_variance, self.forward_variance
        return max(c0 + u * (c1 + u * c2) + v * (d0 + u * d1 + v * d2), 0.0)

    def common_variance_at(self, u: float) -> float:
        return self.common_variance + self.stretch_variance * (u - self.stretch_pivot_u) ** 2
