"""Which combinations of the constraints to follow, and their linear algebra."""
