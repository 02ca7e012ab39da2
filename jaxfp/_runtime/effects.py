"""What a traced function does besides returning values."""

import jax

from .closure import Closure


def refuse_collectives(*functions: Closure | None) -> None:
    """Raise if any of them communicates along a named `vmap` axis."""
    effects = [effect for fn in functions if fn is not None for effect in fn.jaxpr.effects]
    names = {effect.name for effect in effects if type(effect).__name__ == "NamedAxisEffect"}
    if axes := names.difference(jax.sharding.get_abstract_mesh().manual_axes):
        raise ValueError(
            f"The function has a collective over the vmap axis {', '.join(map(repr, axes))}, but "
            "the elements of a vmap are solved separately, and each stops in its own time. If the "
            "collective does not involve x, compute it before the solve. If it does, the elements "
            "are one problem: make the whole batch the start, and move the vmap into the function."
        )
