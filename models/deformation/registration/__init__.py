"""Image registration: finding the warp that aligns one field with another."""
