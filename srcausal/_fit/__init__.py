"""The records of finished fits, which the diagnostics and the reports read."""
