"""Small linear algebra for kernels, where NumPy's own calls would cost more than the arithmetic."""

import numpy as np

from .jit import inline, kernel, reads
from .lanes import Array


@kernel(reads("complex128", 2))
def eigh(matrix: Array) -> tuple[Array, Array]:
    """LAPACK's: the eigenvalues ascending, and the eigenvectors in columns. Compiled once for all its callers."""
    return np.linalg.eigh(matrix)


@inline
def eliminate(system: Array) -> None:
    """Gauss-Jordan on a positive definite matrix beside a column, which becomes the solution times the diagonal."""
    for i in range(len(system)):
        for row in range(len(system)):
            factor = system[row, i] / system[i, i] if row != i else 0.0
            for column in range(len(system) + 1):
                system[row, column] -= factor * system[i, column]


@inline
def power(value: complex) -> float:
    return value.real**2 + value.imag**2
