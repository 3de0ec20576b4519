"""From a formula and the trial variables to the columns of a model."""
