"""From a PyMC model to what a chain needs. With `api`, the only layer that knows PyTensor."""
