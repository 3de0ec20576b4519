"""What to read from a fit."""
