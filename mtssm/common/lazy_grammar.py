"""Import this before Altair, so that jsonschema builds its grammar of web addresses only on use.

JupyterLab installs that grammar, no chart needs it, and building it takes longer than importing all
the rest of Altair. A stand-in holds its place while jsonschema is imported, and no longer.
"""

import importlib.util
import sys
from types import ModuleType

_GRAMMAR = "rfc3987_syntax"


def _is_valid_syntax(*arguments: str) -> bool:
    return importlib.import_module(_GRAMMAR).is_valid_syntax(*arguments)


if not {"jsonschema", _GRAMMAR} & set(sys.modules) and importlib.util.find_spec(_GRAMMAR):
    sys.modules[_GRAMMAR] = ModuleType(_GRAMMAR)
    vars(sys.modules[_GRAMMAR])["is_valid_syntax"] = _is_valid_syntax
    try:
        importlib.import_module("jsonschema")
    finally:
        del sys.modules[_GRAMMAR]
