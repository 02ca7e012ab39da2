"""Named results that print as a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

MAX_ROWS = 40


@jax.tree_util.register_pytree_with_keys_class
class Report:
    """Named quantities, as attributes or by key. It is a PyTree, and prints as a table.

    Args:
        title: The table's first line.
        labels: The names of the rows, for any field that has them.
        **fields: The quantities.
    """

    def __init__(
        self, title: str, labels: Mapping[str, Sequence[str]] | None = None, /, **fields: Any
    ) -> None:
        self._title, self._fields = title, fields
        self._labels = {name: tuple(rows) for name, rows in (labels or {}).items()}

    def __getattr__(self, name: str) -> Any:
        fields = self.__dict__.get("_fields", {})
        if name not in fields:
            raise AttributeError(f"This report has no {name!r}. It has: {', '.join(fields)}.")
        return fields[name]

    def __getitem__(self, name: str) -> Any:
        return self._fields[name]

    def __dir__(self) -> list[str]:
        return [*self._fields, "keys"]

    def keys(self) -> list[str]:
        """The names of the fields."""
        return list(self._fields)

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        children = [(jax.tree_util.GetAttrKey(name), value) for name, value in self._fields.items()]
        return children, (self._title, tuple(self._labels.items()), tuple(self._fields))

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Report":
        title, labels, names = static
        return cls(title, dict(labels), **dict(zip(names, children, strict=True)))

    def __repr__(self) -> str:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self._fields)):
            return f"Report({self._title}: {', '.join(self._fields)})"
        scalars, blocks = [], []
        vectors: dict[Any, dict[str, Any]] = {}
        for name, value in self._fields.items():
            labels = self._labels.get(name)
            if not hasattr(value, "shape") and not np.isscalar(value):
                shapes = [np.shape(leaf) for leaf in jax.tree.leaves(value)]
                scalars += [[name, f"arrays of shapes {shapes}"]] if shapes else []
                continue
            value = np.asarray(value)
            if value.ndim == 0:
                scalars.append([name, _cell(value)])
            elif value.size == 0:
                continue
            elif value.ndim == 1 and (labels or value.size <= MAX_ROWS):
                vectors.setdefault((value.size, labels), {})[name] = value
            elif value.ndim in (2, 3) and value.shape[-1] <= 8 and value.size <= 8 * MAX_ROWS:
                for index in np.ndindex(value.shape[:-2]):
                    header = [name + "".join(f"[{i}]" for i in index)] + [""] * (
                        value.shape[-1] - 1
                    )
                    blocks.append(_block(header, value[index].T, labels))
            else:
                scalars.append([name, f"array of shape {value.shape}"])
        tables = [_block(list(group), group.values(), rows) for (_, rows), group in vectors.items()]
        return "\n\n".join([f"{self._title}\n{table(scalars)}".rstrip(), *tables, *blocks])


def _block(header: list[str], columns: Any, labels: Sequence[str] | None) -> str:
    rows = list(zip(*columns, strict=True))
    names = labels if labels and len(labels) == len(rows) else range(len(rows))
    cells = [
        [str(name), *map(_cell, row)] for name, row in zip(names, rows[:MAX_ROWS], strict=False)
    ]
    more = f"\n… and {len(rows) - MAX_ROWS} more rows" if len(rows) > MAX_ROWS else ""
    return table([["", *header], *cells]) + more


def _cell(value: Any) -> str:
    item = np.asarray(value).item()
    return f"{item:.9g}" if isinstance(item, float | complex) else str(item)


def table(rows: list[list[str]]) -> str:
    """Align cells: the first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(cells).rstrip() for cells in lines)
