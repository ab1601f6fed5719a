"""The mathematics of direction finding. The names below are public; the modules are not."""

from .errors import InputError
from .estimator import METHODS, Estimates, Estimator
from .geometry import AmbiguousArrayWarning
from .table import Table

__all__ = ["METHODS", "AmbiguousArrayWarning", "Estimates", "Estimator", "InputError", "Table"]
