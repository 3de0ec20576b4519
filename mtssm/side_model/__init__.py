"""The side model (Calcagnì et al., 2019): which side the cursor is on, and what only it gives."""
