"""What the two models have in common: the layout of a fit, and how it is opened."""
