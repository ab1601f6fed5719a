"""Portable SIMD for Numba: a float32 vector type, arithmetic on it, and the compile cache behind every kernel."""
