"""The outcome models, and the effect that each adjustment set estimates under them."""
