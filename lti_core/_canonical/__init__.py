"""Canonical forms, stable polynomials, and equivalence between systems."""
