"""Goodness of fit, model comparison, identifiability and simulation studies."""
