"""What executes a model's function, and how a kernel calls it."""
