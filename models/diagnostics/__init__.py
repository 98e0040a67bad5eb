"""What is asked of a fit: its residuals, its rivals, its priors' influence, and its report."""
