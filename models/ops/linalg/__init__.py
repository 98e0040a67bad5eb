"""Linear algebra for Numba kernels: LAPACK, SIMD batches of small matrices, and sparse factors."""
