"""A run of chains, from their starts through warm-up to fixed kernels. It knows no PyMC."""
