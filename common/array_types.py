"""Names for the NumPy arrays that the folders pass to one another."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]
#: A receiver's samples, [channels, samples] unless stated otherwise.
Samples = NDArray[np.complex64]
#: The size of one of those samples.
SAMPLE_BYTES = 8
