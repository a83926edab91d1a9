"""Corrections to the sets as written: inverse probability weights, and basis expansion.

Each is fitted, and is reported only if it moves an estimate by over half a standard error.
Otherwise the uncorrected fit is reported, which any other program can reproduce.
"""
