"""Free Numba functions on plain arrays."""
