import os
import subprocess
import sys
from pathlib import Path

import pytest
from llvmlite import binding

from pdpdoa.common.simd.target import Target

X86, ARM = "x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu"
HERE = Path(__file__).parent


@pytest.mark.parametrize(
    ("triple", "cpu", "features", "expected"),
    [
        (X86, "generic", "", Target(128, can_round=False)),
        (X86, "nehalem", "", Target(128, can_round=True)),
        (X86, "nehalem", "+avx2", Target(256, can_round=True)),
        (X86, "haswell", "", Target(256, can_round=True)),
        (X86, "haswell", "-avx", Target(128, can_round=True)),
        (X86, "skylake-avx512", "", Target(512, can_round=True)),
        (X86, "skylake-avx512", "-avx512f", Target(256, can_round=True)),
        (ARM, "cortex-a72", "", Target(128, can_round=True)),
    ],
)
def test_the_width_follows_the_name_and_the_features(triple, cpu, features, expected):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        binding.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip(f"this LLVM cannot compile for {triple}")
    assert Target.of(triple, cpu, features) == expected


def test_the_lanes_are_right_at_the_narrowest_and_the_widest():
    """`make test-128` and `make test-512` run all kernels so."""
    options = ["-q", "-p", "no:cacheprovider", "--noconftest", HERE / "test_lanes.py"]
    narrow = "import sys, pytest, pdpdoa.common.simd.lanes as simd; assert simd.LANES == 8; sys.exit(pytest.main())"
    generic = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    for command, env in ((["-c", narrow], generic), ([HERE / "widest.py"], os.environ)):
        result = subprocess.run([sys.executable, *command, *options], env=env, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
