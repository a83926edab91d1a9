"""Reweights the population so that the sets agree, and chooses the degree of alignment."""
