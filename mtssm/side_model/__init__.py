"""The paper's model of which side the cursor is on, and what only it can give."""
