"""Simulation, studies, the bootstrap, and fitting side by side."""
