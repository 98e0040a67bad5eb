"""Hamiltonian Monte Carlo within Gibbs, in coordinates that make each mode nearly normal.

Read `normalising`, `mixture`, `hamiltonian`, `chain` and `schedule`, in that order.
"""
