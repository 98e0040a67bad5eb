"""Matrices for Numba kernels: LAPACK, SIMD batches, covariances, and sparse factors."""
