"""The public API as data. `python -m tests.public > tests/saved/signatures_N.json` records it."""

import importlib
import inspect
import json

MODULES = ("mtssm", "mtssm.plot", "mtssm.widgets", "mtssm.datasets", "mtssm.published")


def callables():
    """Yield each public function, class and method by its path."""
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            members = inspect.getmembers_static(value, inspect.isfunction) * inspect.isclass(value)
            for member, method in members:
                if method.__module__.startswith("mtssm") and (
                    member == "__init__" or not member.startswith("_")
                ):
                    yield f"{path}.{member}", method
            if inspect.isfunction(value):
                yield path, value


def parameters(function):
    """List each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    return {path: parameters(function) for path, function in callables()}


if __name__ == "__main__":
    lines = (f"{json.dumps(path)}: {json.dumps(found)}" for path, found in signatures().items())
    print("{\n" + ",\n".join(lines) + "\n}")
