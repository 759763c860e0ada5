"""Reading a log-density's graph for the structure that a bijector can follow."""
