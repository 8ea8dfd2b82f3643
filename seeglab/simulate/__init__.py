"""Simulated heads, implants, amplifiers and the demo patient."""
