"""Priors: distributions, each paper's named sets, and how a spec becomes a variable."""

from .distributions import JointlyRobust, UniformAngle

__all__ = ["JointlyRobust", "UniformAngle"]
