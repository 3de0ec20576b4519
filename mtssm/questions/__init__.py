"""Questions to a fit. Each is written once, and never asks which model it is talking to."""
