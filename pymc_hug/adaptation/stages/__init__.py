"""One stage for each thing that warm-up learns. `schedule` says when each takes part."""
