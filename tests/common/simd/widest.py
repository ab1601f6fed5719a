"""Runs pytest with the 32 lanes of AVX-512 on any processor, for which LLVM splits them."""

import dataclasses
import sys
from unittest import mock

import pytest

from pdpdoa.common.simd import jit, target

if __name__ == "__main__":
    target.TARGET = dataclasses.replace(target.TARGET, vector_bits=512)
    from pdpdoa.common.simd.lanes import LANES

    assert LANES == 32
    # The compile cache is for the width that this processor really gets.
    with mock.patch.multiple(
        jit._CheckedCache, load_overload=lambda _, __, context: context.refresh(), save_overload=lambda *_: None
    ):
        sys.exit(pytest.main(sys.argv[1:]))
