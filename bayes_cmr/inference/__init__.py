"""Maximising, profiling, sampling and rank, as functions of a compiled model."""
