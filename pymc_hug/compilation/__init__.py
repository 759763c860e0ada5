"""From a PyTensor graph to a function pointer that the kernels can call."""
