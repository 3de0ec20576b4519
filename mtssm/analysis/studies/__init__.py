"""Studies that fit the model hundreds of times, on any executor."""
