"""A global uplift model, corrected by a Matérn field on the sphere."""
