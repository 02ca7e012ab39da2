"""Accelerated gradient descent as optax transformations, which back off on noisy gradients."""

from ._transformations import accelerate, acx

__all__ = ["accelerate", "acx"]
