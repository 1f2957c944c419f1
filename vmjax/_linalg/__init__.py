"""Vectors, factorizations and linear solves."""
