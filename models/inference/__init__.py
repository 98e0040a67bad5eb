"""From any model to draws of its posterior."""
