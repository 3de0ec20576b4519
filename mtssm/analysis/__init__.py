"""What is computed from a fit, or from many fits. Plots and widgets draw on this layer."""
