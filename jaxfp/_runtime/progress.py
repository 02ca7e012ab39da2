"""A progress bar that compiled code can drive."""

import threading
from typing import Any

import jax

from .._types import Array


class Meter:
    """A tqdm bar that opens at its first update, so that each run of compiled code has its own."""

    def __init__(self, total: int | None, unit: str, initial: int = 0) -> None:
        self._style = {"total": total, "unit": unit, "initial": initial, "desc": "jaxfp"}
        self._bar: Any = None
        # Several threads may run the same compiled code, and one may close the bar under another.
        self._lock = threading.RLock()

    def show(self, count: Any, finished: Any, residual: Any = None) -> None:
        """Set the count, on the host."""
        count, residual = int(count), None if residual is None else float(residual)
        with self._lock:
            if self._bar is None:
                from tqdm.auto import tqdm

                self._bar = tqdm(**self._style)
            if residual is not None:
                self._bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
            self._bar.update(count - self._bar.n)
            if finished:
                self.close()

    def close(self) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.close()
            self._bar = None

    def report(self, count: Array, finished: Array, residual: Array | None = None) -> None:
        """Set the count, from traced code."""
        jax.debug.callback(self.show, count, finished, residual)
