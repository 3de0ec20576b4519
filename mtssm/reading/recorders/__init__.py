"""What single recorders and formats need before the general rules can read their tables."""
