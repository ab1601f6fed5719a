"""Linear algebra on small matrices for kernels, where the overhead of NumPy's calls would exceed the arithmetic."""

import numpy as np

from .jit import inline, kernel, reads
from .lanes import Array


@kernel(reads("complex128", 2))
def eigh(matrix: Array) -> tuple[Array, Array]:
    """A Hermitian matrix's eigenvalues in ascending order, and its eigenvectors in columns, by LAPACK.

    It is a kernel, so that it is compiled once for all its callers.
    """
    return np.linalg.eigh(matrix)


@inline
def eliminate(system: Array) -> None:
    """Gauss-Jordan elimination in place, without pivoting, on [A | b] with a positive definite A.

    A becomes diagonal, so the solution of A x = b is x[i] = system[i, -1] / system[i, i].
    """
    for i in range(len(system)):
        for row in range(len(system)):
            factor = system[row, i] / system[i, i] if row != i else 0.0
            for column in range(len(system) + 1):
                system[row, column] -= factor * system[i, column]


@inline
def power(value: complex) -> float:
    """|value|², without the square root that `abs` takes."""
    return value.real**2 + value.imag**2
