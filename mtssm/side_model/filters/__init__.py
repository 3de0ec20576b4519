"""Numerical kernels that integrate the latent states out. They know only plain arrays."""
