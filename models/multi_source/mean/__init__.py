"""The mean of the observations: the forward models, as each source sees them, and its trend."""
