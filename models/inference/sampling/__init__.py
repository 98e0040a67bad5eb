"""NUTS, on a posterior that is first made as near to a standard normal as can be."""
