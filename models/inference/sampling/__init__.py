"""Hamiltonian Monte Carlo within Gibbs, in coordinates that make each mode nearly normal.

Read `normalising`, `hamiltonian`, `chain` and `schedule`, in that order.
"""
