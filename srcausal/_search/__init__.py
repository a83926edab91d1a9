"""Selects the hinge, threshold and interaction terms that a regression lacks, from arrays."""
