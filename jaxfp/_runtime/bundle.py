"""A dataclass that is a PyTree, for the records that every call of an entry point builds."""

import dataclasses
from typing import Any, dataclass_transform

import equinox as eqx
import jax


@dataclass_transform(field_specifiers=(eqx.field,))
class Bundle:
    """Like `eqx.Module` without its checks, which take longer than a small solve does."""

    def __init_subclass__(cls) -> None:
        made: Any = dataclasses.dataclass(init="__init__" not in vars(cls))(cls)
        fields = dataclasses.fields(made)
        static = [field.name for field in fields if field.metadata.get("static")]
        dynamic = [field.name for field in fields if field.name not in static]

        def flatten(bundle: Any) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(bundle)
            return [values[name] for name in dynamic], tuple(values[name] for name in static)

        def unflatten(fixed: tuple[Any, ...], children: Any) -> Any:
            bundle = object.__new__(cls)
            vars(bundle).update(zip(dynamic + static, (*children, *fixed), strict=True))
            return bundle

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)
