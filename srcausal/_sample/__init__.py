"""The models' input: the rows as validated numbers, the target, and each set's columns."""
