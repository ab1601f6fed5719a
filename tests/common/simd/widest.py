"""Runs pytest with the 32 lanes of AVX-512 on any processor, for which LLVM splits them."""

import dataclasses
import sys

import pytest

from pdpdoa.common.simd import target

if __name__ == "__main__":
    target.TARGET = dataclasses.replace(target.TARGET, vector_bits=512)
    from pdpdoa.common.simd.lanes import LANES

    assert LANES == 32
    sys.exit(pytest.main(sys.argv[1:]))
