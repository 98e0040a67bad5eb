"""The finite-element mesh on the sphere, and how measurements see it."""
