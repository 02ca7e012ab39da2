"""Named results that print as a table."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ._checks import is_traced

MAX_ROWS = 40
# Why standard errors are NaN, by the field `fault`.
REASONS = (
    None,
    "Some parameters are not identified.",
    "The point is no minimum: the objective curves downwards there.",
    "The gradient is not zero. If the point is on a bound or meets a constraint, pass bounds= or "
    "constraints=; otherwise fit it more accurately.",
    "The objective or its derivatives are not finite.",
)


@jax.tree_util.register_pytree_with_keys_class
class Grid(dict[Any, Any]):
    """Results by cell. A key that is no cell picks that entry from each cell's result."""

    def __init__(self, names: tuple[str, ...] = (), cells: Any = ()) -> None:
        super().__init__(cells)
        self.names = names

    def __missing__(self, key: Any) -> Any:
        if isinstance(key, tuple) and len(key) == 1 and key[0] in self:
            return self[key[0]]
        if not isinstance(key, str) or not all(hasattr(v, "keys") for v in self.values()):
            raise KeyError(f"{key!r} is not among the cells, {list(self)}.")
        return Grid(self.names, {cell: result[key] for cell, result in self.items()})

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        return [(jax.tree_util.DictKey(k), v) for k, v in self.items()], (self.names, tuple(self))

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Grid":
        return cls(static[0], zip(static[1], children, strict=True))


@jax.tree_util.register_pytree_with_keys_class
class Report:
    """Named quantities, as attributes or by key. It is a PyTree, and prints as a table.

    Args:
        title: The table's first line.
        labels: The names of the rows, for any field that has them.
        **fields: The quantities.

    Example:
        >>> jaxfp.Report("Fit", slope=2.0).slope
        2.0
    """

    def __init__(self, title: str, labels: Any = None, /, **fields: Any) -> None:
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
        return [*self._fields, "keys", "reason", "to_frame"]

    def keys(self) -> list[str]:
        """The names of the fields."""
        return list(self._fields)

    @property
    def reason(self) -> str | None:
        """Why standard errors are NaN, if any are."""
        if "converged" in self._fields and not np.all(self["converged"]):
            return "The fit did not converge."
        return REASONS[np.max(self._fields.get("fault", 0))]

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas table with a row for each parameter, labelled as the input was.

        The columns are `estimate`, `se`, `z`, `p`, `lower` and `upper`, from the normal
        distribution; a bootstrap gives its own intervals. A simulation's summary gives its fields.
        """
        import pandas as pd
        from scipy.stats import norm

        # Standard errors follow their estimates.
        pairs = [(a, b) for a, b in itertools.pairwise(self._fields) if b.split("_")[-1] == "se"]
        if not pairs:
            header, rows = self._by_row()
            index = pd.MultiIndex.from_tuples(list(rows), names=header[: len(next(iter(rows)))])
            frame = pd.DataFrame(list(rows.values()), index)
            return frame.set_axis(index.get_level_values(0)) if index.nlevels == 1 else frame
        frames = []
        for name, errors in pairs:
            found = entries(self[name], self._labels.get(name), name * (len(pairs) > 1))
            columns = {"se": errors} | {k: k for k in ("lower", "upper") if k in self._fields}
            values = {k: list(entries(self[field]).values()) for k, field in columns.items()}
            frames.append(pd.DataFrame({"estimate": list(found.values())} | values, list(found)))
        frame = pd.concat(frames).astype(float)
        frame.insert(2, "z", (frame.estimate / frame.se).where(frame.se > 0))
        frame.insert(3, "p", 2 * norm.sf(frame.z.abs()))
        if "lower" not in frame:
            half = norm.isf((1 - level) / 2) * frame.se
            frame = frame.assign(lower=frame.estimate - half, upper=frame.estimate + half)
        return frame

    def _by_row(self) -> tuple[list[str], dict[tuple[Any, ...], dict[str, Any]]]:
        """The names of the keys, and the fields by cell and parameter. A scalar is repeated."""
        cells: dict[Any, dict[str, Any]] = {}
        names: tuple[str, ...] = ()
        for field, value in self._fields.items():
            names = getattr(value, "names", names)
            for cell, part in value.items() if isinstance(value, Grid) else [((), value)]:
                cells.setdefault(cell, {})[field] = entries(part, self._labels.get(field))
        rows = {}
        for cell, fields in cells.items():
            key = cell if isinstance(cell, tuple) and len(names) != 1 else (cell,)
            names = names or ("",) * len(key)
            for row in max(fields.values(), key=lambda found: len(found) - ("" in found)):
                held = {f: v for f, v in fields.items() if row in v or "" in v}
                rows[*key, row] = {f: v.get(row, v.get("")) for f, v in held.items()}
        return [*names, "parameter"], rows

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        children = [(jax.tree_util.GetAttrKey(name), value) for name, value in self._fields.items()]
        return children, (self._title, tuple(self._labels.items()), tuple(self._fields))

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Report":
        return cls(static[0], dict(static[1]), **dict(zip(static[2], children, strict=True)))

    def __repr__(self) -> str:
        if is_traced(self._fields):
            return f"Report({self._title}: {', '.join(self._fields)})"
        if "bias_mcse" in self._fields:
            header, rows = self._by_row()
            body = [[*map(str, k), *(f"{v:.4g}" for v in row.values())] for k, row in rows.items()]
            return f"{self._title}\n{table([[*header, *self._fields], *body])}"
        scalars, blocks = [], []
        vectors: dict[Any, dict[str, Any]] = {}
        for name, value in self._fields.items():
            labels = self._labels.get(name)
            if name == "fault":
                continue
            if not hasattr(value, "shape") and not np.isscalar(value):
                shapes = [np.shape(leaf) for leaf in jax.tree.leaves(value)]
                if not 0 < sum(map(math.prod, shapes)) <= MAX_ROWS:
                    scalars += [[name, f"arrays of shapes {shapes}"]] if shapes else []
                    continue
                found = entries(value, labels)
                labels, value = tuple(found), list(found.values())
            value = np.asarray(value)
            if value.ndim == 0:
                scalars.append([name, _cell(value)])
            elif value.size == 0:
                continue
            elif value.ndim == 1 and (labels or value.size <= MAX_ROWS):
                vectors.setdefault((value.size, labels), {})[name] = value
            elif value.ndim in (2, 3) and value.shape[-1] <= 8 and value.size <= 8 * MAX_ROWS:
                for index in np.ndindex(value.shape[:-2]):
                    title = name + "".join(f"[{i}]" for i in index)
                    header = [title] + [""] * (value.shape[-1] - 1)
                    blocks.append(_block(header, value[index].T, labels))
            else:
                scalars.append([name, f"array of shape {value.shape}"])
        tables = [_block(list(group), group.values(), rows) for (_, rows), group in vectors.items()]
        head, reason = f"{self._title}\n{table(scalars)}".rstrip(), filter(None, [self.reason])
        return "\n\n".join([head, *tables, *blocks, *reason])


def entries(tree: Any, labels: Sequence[Any] | None = None, prefix: str = "") -> dict[Any, Any]:
    """Each number of a PyTree by its name. `labels` names them all, or the rows of one array."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = prefix + jax.tree_util.keystr(path, simple=True, separator=".")
        for index, value in np.ndenumerate(leaf):
            by_row = labels and not path and index and len(set(labels)) == len(leaf)
            parts = [labels[index[0]], *index[1:]] if labels and by_row else index
            label = name + f"[{', '.join(map(str, parts))}]" * bool(parts)
            found[parts[0] if len(parts) == 1 and not name else label] = value
    is_named = labels and not prefix and len(set(labels)) == len(found)
    return dict(zip(labels or (), found.values(), strict=True)) if is_named else found


def _block(header: list[str], columns: Any, labels: Sequence[str] | None) -> str:
    rows = list(zip(*columns, strict=True))
    names = labels if labels and len(labels) == len(rows) else range(len(rows))
    cells = [[str(n), *map(_cell, row)] for n, row in zip(names, rows[:MAX_ROWS], strict=False)]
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
