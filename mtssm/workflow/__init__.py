"""The logic behind the widgets and the command line, which any script can call."""
