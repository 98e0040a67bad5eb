"""The multi-source likelihood, solved exactly or by Vecchia's approximation."""
