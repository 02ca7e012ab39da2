"""Named results that print as a table."""

from typing import Any

import jax
import numpy as np

MAX_ROWS = 40


@jax.tree_util.register_pytree_with_keys_class
class Report:
    """Named quantities, as attributes or by key. It is a PyTree, and prints as a table."""

    def __init__(self, title: str, labels: tuple[str, ...] | None = None, /, **fields: Any) -> None:
        self._title, self._labels, self._fields = title, labels, fields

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
        return children, (self._title, self._labels, tuple(self._fields))

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Report":
        title, labels, names = static
        return cls(title, labels, **dict(zip(names, children, strict=True)))

    def __repr__(self) -> str:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self._fields)):
            return f"Report({self._title}: {', '.join(self._fields)})"
        scalars, blocks = [], []
        columns: dict[int, dict[str, Any]] = {}
        for name, value in self._fields.items():
            if not hasattr(value, "shape") and not np.isscalar(value):
                shapes = [np.shape(leaf) for leaf in jax.tree.leaves(value)]
                scalars += [[name, f"arrays of shapes {shapes}"]] if shapes else []
            elif np.ndim(value) == 0:
                scalars.append([name, _cell(value)])
            elif np.ndim(value) == 1 and len(value) <= 10 * MAX_ROWS:
                columns.setdefault(len(value), {})[name] = np.asarray(value)
            elif np.ndim(value) == 2 and 0 < np.size(value) <= 8 * MAX_ROWS and value.shape[1] <= 8:
                blocks.append(
                    self._table(
                        {name: value[:, 0]}
                        | {" " * j: value[:, j] for j in range(1, value.shape[1])}
                    )
                )
            else:
                scalars.append([name, f"array of shape {np.shape(value)}"])
        tables = [self._table(group) for length, group in columns.items() if length]
        return "\n\n".join([f"{self._title}\n{table(scalars)}".rstrip(), *tables, *blocks])

    def _table(self, columns: dict[str, Any]) -> str:
        length = len(next(iter(columns.values())))
        labelled = self._labels is not None and len(self._labels) == length
        labels = self._labels if labelled and self._labels else range(length)
        rows = [
            [str(labels[i]), *(_cell(c[i]) for c in columns.values())]
            for i in range(min(length, MAX_ROWS))
        ]
        more = f"\n… and {length - MAX_ROWS} more rows" if length > MAX_ROWS else ""
        return table([["", *columns], *rows]) + more


def _cell(value: Any) -> str:
    item = np.asarray(value).item()
    return f"{item:.9g}" if isinstance(item, float | complex) else str(item)


def table(rows: list[list[str]]) -> str:
    """Align cells: the first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(cells).rstrip() for cells in lines)
