"""Goodness of fit, LOO and identifiability, as functions of a compiled model."""
