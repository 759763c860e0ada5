"""Numba kernels: arrays in, arrays out. They know no model and compile once per installation."""
