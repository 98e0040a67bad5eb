"""Model comparison, prior sensitivity, and the report on a fit."""
