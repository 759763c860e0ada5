"""What is computed from a trace: log-likelihoods and predictive draws, for many draws at once."""
