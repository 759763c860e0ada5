"""Warm-up: the start, the metric and the settings of the moves. Knows no PyMC."""
