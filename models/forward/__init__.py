"""Physical models."""
