"""Commands that measure the package. Run each as ``python -m benchmarks.<name>``."""
