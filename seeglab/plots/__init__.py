"""Data in, figure out; no widgets."""
