"""What is fitted through a head model."""
