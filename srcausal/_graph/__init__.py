"""Derives adjustment sets from a causal graph. Start at `sets.py`; see docs/graphs.md."""
