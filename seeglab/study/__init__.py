"""The stages of a patient as a cached graph, and the report."""
