"""What every model shares: the base class, its interfaces to the workflow, and common tools."""
