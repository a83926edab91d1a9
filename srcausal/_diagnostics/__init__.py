"""What is computed from a finished fit. Each module computes one topic, and checks it."""
