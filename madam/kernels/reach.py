"""A digest of the code and constants that a kernel can reach, so that only an edit to those compiles it again.

It is taken from the functions as this process holds them, not from their files, which an upgrade may have replaced.
Comments, docstrings, line numbers and the install's path do not count.
"""

import ast
import functools
import hashlib
import types
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

_PLAIN = (bool, int, float, complex, str, bytes, type(None), type(...), slice, np.generic, np.dtype)
_LIBRARIES = ("builtins", "cmath", "math", "numba", "numpy", "operator")  # their versions are in each file's name
_VECTORS = "madam.kernels.simd"

# Vector operations are made by closures and registered with numba, where no walk finds them: their files count whole.
_VECTOR_SOURCES = [path.read_bytes() for path in sorted(Path(__file__).with_name("simd").glob("[a-z]*.py"))]


class Indescribable(TypeError):
    """A kernel uses something whose changes its digest would not show."""


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@functools.cache
def _of_vector_operations() -> str:
    return digest(*(ast.dump(ast.parse(source)) for source in _VECTOR_SOURCES))


def _is_library(module_name: str) -> bool:
    return module_name.partition(".")[0] in _LIBRARIES


class _Walk:
    """Turns values into nested lists and strings, which are equal only if the values compile alike."""

    def __init__(self) -> None:
        self._seen: set[object] = set()

    def _code(self, code: types.CodeType, scope: dict[str, Any], docstring: str | None = None) -> list:
        constants = []
        for value in code.co_consts:
            if isinstance(value, types.CodeType):
                constants.append(self._code(value, scope))
            else:
                constants.append(self.value(None if value is docstring else value))
        # Names of attributes are among these. Taking one for a global can only add to the digest.
        used = [(name, self.value(scope[name], code.co_names)) for name in code.co_names if name in scope]
        return [code.co_argcount, code.co_code, code.co_exceptiontable, code.co_names, constants, used]

    def _function(self, function: types.FunctionType) -> list:
        name = f"{function.__module__}.{function.__qualname__}"
        if function in self._seen:
            return [name]
        self._seen.add(function)
        code = function.__code__
        cells = [self.value(cell.cell_contents, code.co_names) for cell in function.__closure__ or ()]
        return [
            name,
            self._code(code, function.__globals__, function.__doc__),
            self.value(function.__defaults__),
            cells,
        ]

    def _module(self, module: types.ModuleType, attributes: Sequence[str]) -> list:
        if _is_library(module.__name__):
            return [module.__name__]
        members = vars(module)
        used = [name for name in attributes if name in members]
        # A name is dropped once it is taken, or two modules that import each other would never end.
        return [(name, self.value(members[name], [each for each in attributes if each != name])) for name in used]

    def value(self, value: Any, attributes: Sequence[str] = ()) -> Any:
        """`attributes` are those that the code may ask of a module."""
        if isinstance(value, _PLAIN):
            return type(value).__name__, repr(value)
        if isinstance(value, np.ndarray):
            return repr(value.dtype), value.shape, value.tobytes()
        if isinstance(value, tuple):
            return [getattr(value, "_fields", None), *map(self.value, value)]
        if isinstance(value, set | frozenset):
            return sorted(map(repr, map(self.value, value)))
        if isinstance(value, types.ModuleType):
            return self._module(value, attributes)
        if hasattr(value, "py_func"):  # another kernel, or a helper
            options = [(name, self.value(each)) for name, each in sorted(value.targetoptions.items())]
            return options, self._function(value.py_func)
        module_name = getattr(value, "__module__", None) or ""
        if module_name.startswith(_VECTORS):
            return _of_vector_operations(), _vector_operation_name(value)
        if isinstance(value, types.FunctionType) and not _is_library(module_name):
            return self._function(value)
        if _is_library(module_name) and hasattr(value, "__name__"):
            return module_name, value.__name__
        raise Indescribable(f"it uses {value!r}")


def _vector_operation_name(operation: object) -> list[str]:
    """By the name that it is exported under, since one factory makes several."""
    from madam.kernels import simd

    names = [name for name in simd.__all__ if getattr(simd, name) is operation]
    if not names:
        raise Indescribable(f"it uses {operation!r}, which {_VECTORS} does not export")
    return names


def reach_of(kernel: Any) -> str:
    """Raises `Indescribable` rather than miss a change."""
    return digest(_Walk().value(kernel))
