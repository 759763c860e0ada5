"""Discrete latent variables: which terms each entry touches, and the route that follows."""
