"""Finding a posterior's separate modes, tuning a kernel for each, and weighing them."""
