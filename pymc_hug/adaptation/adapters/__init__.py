"""Each adapter takes a window and the chains' tunings, and returns new tunings."""
