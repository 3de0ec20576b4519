"""The hierarchical model of whole paths, or of one measure a trial."""
