"""A chain's life: start, warm up, freeze, draw, statistics. It takes arrays and knows no PyMC."""
