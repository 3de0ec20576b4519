"""Samplers for a smooth, nearly Gaussian posterior. They know only plain arrays."""
