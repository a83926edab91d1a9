"""Builds the design matrix from validated columns, with its sets and their shared terms."""
