"""Derivatives of an answer, whatever the solver."""
