"""The step methods: argument checks, hooks, statistics and state for PyMC."""
