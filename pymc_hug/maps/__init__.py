"""Changes of coordinates, as straight-line programs that one kernel runs. Knows no PyMC."""
