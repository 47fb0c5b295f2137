"""The model families, what they share, and the bridge to PyMC."""
