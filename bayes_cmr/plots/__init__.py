"""Figures. Each is reached through the `plot` method of what it shows."""
