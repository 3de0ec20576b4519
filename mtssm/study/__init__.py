"""The study: its trials as a table, their preparation, and what needs no fit."""
