"""Direction-of-arrival (DOA) estimation. The names below are public; the modules are not."""

from pdpdoa.common.errors import InputError

from .arrays.model import AmbiguousArrayWarning
from .estimator import METHODS, Estimates, Estimator
from .pdp.table import Table

__all__ = ["METHODS", "AmbiguousArrayWarning", "Estimates", "Estimator", "InputError", "Table"]
