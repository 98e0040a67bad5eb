"""What is done with any model: fit, check, compare, report and save."""
