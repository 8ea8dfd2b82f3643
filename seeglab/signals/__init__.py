"""Cutting, separation and propagation coefficients."""
