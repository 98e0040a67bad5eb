"""PyTensor ops and their Numba kernels, which work on arrays and know no geophysics."""
