"""Studies that are too slow for the tests. Run in the repository root: python -m benchmarks.NAME"""
