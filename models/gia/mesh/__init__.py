"""The finite-element mesh on the sphere, and the observation operator on it."""
