"""The logic behind the widgets, the report and the command line, which any script can call."""
