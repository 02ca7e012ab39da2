"""What the default solver can afford, beside a map of known work. See `cost` for the unit."""

import math

from .spacing import WIDEST
from .swing import SHORTEST

# For a dear map or a warm start it stores this many secants, as far as they fit in so many entries.
MAX_MEMORY, ROOM = 64, 2**22
# With more unknowns time counts for more than maps; and the stored vectors leave the cache.
LARGE, UNCACHED = 2**14, 2**16
# With no more than this the secants span much of the space, and each map that they miss is a loss.
SMALL = 2**7
# The most maps with momentum to a step, up to `LARGE` unknowns and beyond.
LONGEST_SWING = 16, 32


def step_work(n: int, memory: int) -> float:
    """Roughly that of the loop and the solver for one map, with a jump on every other."""
    return 12_000 + n * (50 + 5 * memory) * (2 if n > UNCACHED else 1) + memory**3 / 2


def cold_memory(n: int, work: float | None) -> int:
    """More pairs where they cost little beside the map; never more than the unknowns."""

    def affords(memory: int, share: float) -> bool:
        return memory * n <= ROOM and step_work(n, memory) <= share * (work or 0)

    if affords(MAX_MEMORY, 1 / 8):
        memory = MAX_MEMORY
    elif n <= SMALL or affords(32, 1 / 2):
        memory = 32
    elif n <= LARGE:
        memory = 16
    else:
        memory = 5 if work is not None and work < step_work(n, 5) else 10
    return max(1, min(n, memory))


def warm_memory(n: int) -> int:
    """It must not depend on the map, which may differ from one solve to the next."""
    return max(cold_memory(n, math.inf), min(MAX_MEMORY, 2 * n, ROOM // max(n, 1)))


def usual_spacing(n: int, memory: int, work: float | None) -> int | None:
    """The least maps to a step; `None` if more than one would never save time."""
    if work is None or work >= 2 * step_work(n, memory) or n <= memory:
        return None
    # The maps then take at least the steps' time.
    widest = 1 if n <= SMALL else 2 if n <= LARGE else WIDEST
    return min(2 ** math.ceil(math.log2(max(_step_in_maps(n, memory, work), 1))), widest)


def longest_swing(n: int, memory: int, work: float | None) -> int | None:
    """The most maps to a step if they have momentum; `None` if that would never save time."""
    if work is None or n <= SMALL or (ratio := _step_in_maps(n, memory, work)) <= 1:
        return None
    return min(int(SHORTEST * ratio), LONGEST_SWING[n > LARGE])


def _step_in_maps(n: int, memory: int, work: float) -> float:
    """What a step costs, beside a map that the loop only glances at."""
    return step_work(n, memory) / (work + 8 * n)
