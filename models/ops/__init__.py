"""PyTensor ops and their Numba kernels. They know arrays, and no geophysics."""
