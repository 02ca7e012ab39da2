"""The size of one pass of a solve's loop, as it is lowered for a GPU. That needs no GPU."""

from typing import NamedTuple

import jax


class Pass(NamedTuple):
    operations: int
    carried: int  # the arrays that it changes
    waits: int  # its branches and loops of unknown length, at each of which a GPU asks the host


def one_pass(fn, *args):
    """For the largest loop of `fn(*args)`."""
    module = jax.jit(fn).trace(*args).lower(lowering_platforms=("cuda",)).compiler_ir("stablehlo")
    functions = {op.name.value: op for op in module.body if hasattr(op, "entry_block")}

    def inside(op):
        for child in (c.operation for region in op.regions for block in region for c in block):
            if child.name == "func.call":
                yield from inside(functions[child.attributes["callee"].value])
            elif not child.name.endswith(("constant", "return")):
                yield child
                yield from inside(child) if child.name != "stablehlo.reduce" else ()

    def waits(op):
        if op.name != "stablehlo.while":
            return op.name in ("stablehlo.case", "stablehlo.if") and len(op.regions) > 1
        test = [part.operation.name.split(".")[1] for part in op.regions[0].blocks[0]]
        return test != ["constant", "compare", "return"]

    def measure(loop):
        body, parts = loop.regions[1].blocks[0], list(inside(loop))
        changed = [a != b for a, b in zip(list(body)[-1].operands, body.arguments, strict=True)]
        return Pass(len(parts), sum(changed), sum(map(waits, parts)))

    return max(measure(op) for op in inside(functions["main"]) if op.name == "stablehlo.while")
