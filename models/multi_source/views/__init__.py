"""What is shown of a fit: its parts, its maps, and a fault's nodal planes."""
