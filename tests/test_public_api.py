"""The public names and signatures are permanent. To list new ones, run this file as a script."""

import dataclasses
import enum
import inspect
import re
from pathlib import Path

import jaxfp

PINNED = Path(__file__).with_name("public_api.txt")
MODULES = [jaxfp, jaxfp.solvers, jaxfp.problems, jaxfp.optax, jaxfp.mm, jaxfp.inference, jaxfp.plot]
RESULTS = (jaxfp.Solution, jaxfp.History, jaxfp.Multistart, jaxfp.Comparison)


SETTINGS = ("bounds", "solver", "tol", "is_warm")  # properties, or constants of a class


def signature(fn):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(fn).parameters.values()]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(parameters)))


def describe(name, value):
    if inspect.isfunction(value):
        yield name + signature(value)
    elif not inspect.isclass(value) or issubclass(value, BaseException):
        yield name
    elif issubclass(value, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    else:
        if value in RESULTS:
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(value))
        elif value is not jaxfp.Context:
            yield name + signature(value)
        for member, attribute in inspect.getmembers_static(value):
            # Equinox wraps methods, and so does classmethod.
            attribute = getattr(attribute, "method", getattr(attribute, "__func__", attribute))
            is_value = isinstance(attribute, property) or member in SETTINGS
            if not member.startswith(("_", "tree_")) and is_value:
                yield f"{name}.{member}"
            elif not member.startswith(("_", "tree_")) and inspect.isfunction(attribute):
                yield f"{name}.{member}{signature(attribute)}"


def public_api():
    for module in MODULES:
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield from [path] if module is jaxfp.solvers else describe(path, value)


def test_the_public_names_and_signatures():
    assert list(public_api()) == PINNED.read_text().splitlines()


def test_every_public_name_is_in_the_reference():
    reference = (PINNED.parent.parent / "docs" / "api.md").read_text().split()
    for module in (jaxfp, jaxfp.problems):
        for name in module.__all__:
            assert (
                inspect.ismodule(getattr(module, name)) or f"{module.__name__}.{name}" in reference
            )


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_api()) + "\n")
