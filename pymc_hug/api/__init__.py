"""What users call: the two steps and `sample`."""
