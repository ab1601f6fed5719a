"""Finds the SIMD width of the processor that Numba compiles for, by compiling a probe and reading its assembly.

A processor's name implies features, and a list of features overrides them, so neither is enough by itself.
"""

import re
from dataclasses import dataclass

from llvmlite import binding
from numba.core.registry import cpu_target

#: LLVM IR that multiplies one vector of 512 bits and rounds one of 128.
_PROBE = """
declare <4 x float> @llvm.rint.v4f32(<4 x float>)
define void @probe(<16 x float>* %wide, <4 x float>* %narrow) {
  %x = load <16 x float>, <16 x float>* %wide
  %square = fmul <16 x float> %x, %x
  store <16 x float> %square, <16 x float>* %wide
  %y = load <4 x float>, <4 x float>* %narrow
  %whole = call <4 x float> @llvm.rint.v4f32(<4 x float> %y)
  store <4 x float> %whole, <4 x float>* %narrow
  ret void
}
"""


@dataclass(frozen=True)
class Target:
    #: 512 for AVX-512, 256 for AVX and AVX2, and 128 for SSE, NEON and any other.
    vector_bits: int
    #: Whether one instruction rounds a vector. Plain SSE2 calls the C library for each lane.
    can_round: bool

    @classmethod
    def of(cls, triple: str, cpu: str, features: str) -> "Target":
        """Compiles a product of 512 bits, and counts the instructions into which it was split."""
        machine = binding.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features)
        assembly = machine.emit_assembly(binding.parse_assembly(_PROBE))
        multiplies = len(re.findall(r"^\s+[vf]?mul", assembly, re.MULTILINE))
        vector_bits = {1: 512, 2: 256}.get(multiplies, 128)
        return cls(vector_bits, can_round="rintf" not in assembly)


#: This process's target. The compile cache is keyed by the same triple, name and features, so it never mixes widths.
TARGET = Target.of(*cpu_target.target_context.codegen().magic_tuple())
