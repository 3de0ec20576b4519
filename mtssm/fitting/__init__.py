"""Fit the model: tie a design to the filters, sample, adjust, and label the result."""
