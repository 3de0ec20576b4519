"""Write results to files, and load them again."""
