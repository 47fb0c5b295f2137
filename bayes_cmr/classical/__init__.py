"""Closed-form estimators and classical tests."""

from bayes_cmr.classical.information import aicc, akaike_weights, model_average

__all__ = ["aicc", "akaike_weights", "model_average"]
