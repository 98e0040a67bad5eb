"""Whether to trust a fit: one list of checks, for the warnings of `tc.fit` and for the report."""
