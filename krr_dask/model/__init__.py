"""A fitted model: its parts, its predictions and their uncertainty, and its saved form."""
