"""Registration, segmentation and contact localization."""
