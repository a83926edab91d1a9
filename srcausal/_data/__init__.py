"""Reads a data frame into validated columns: the rows, outcome, treatment and survey design."""
