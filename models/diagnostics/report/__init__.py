"""One page that says whether to trust a fit."""
