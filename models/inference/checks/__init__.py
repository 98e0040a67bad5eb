"""The checks of a fit, shared by the warnings of `tc.fit` and by the report."""
