"""A model's error covariance from an ensemble, and its χ² test."""
