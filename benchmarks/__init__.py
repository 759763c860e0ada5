"""The figures of the manual. `python -m benchmarks` makes them all."""

from pathlib import Path

CORES = 2  # for every sampler
OUTPUT = Path("build/benchmarks")
