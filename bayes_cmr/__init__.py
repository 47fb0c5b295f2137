"""Bayesian capture-mark-recapture."""
