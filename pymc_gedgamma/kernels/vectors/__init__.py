"""Vector (SIMD) arithmetic and memory for the kernels, built on Numba's extension interface."""
