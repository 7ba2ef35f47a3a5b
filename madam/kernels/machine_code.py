"""A compiled kernel as bytes, and back. These are numba's private calls, so any of them may fail in a later numba."""

import functools
import pickle
import sys
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import compiler, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import _nrt_python as runtime

LAYOUT = 1  # of the bytes; raise it with any change to `dumps`

compiler_lock = global_compiler_lock


def circumstances(dispatcher: Any) -> tuple:
    """All that the machine code depends on beside the kernel's own code and its arguments' types."""
    versions = LAYOUT, numba.__version__, llvmlite.__version__, np.__version__, sys.implementation.cache_tag
    processor = dispatcher.targetctx.codegen().magic_tuple()
    return versions, processor, numba.config.BOUNDSCHECK, int(numba.config.OPT)


def _quick_to_load(compiled: Any) -> tuple[tuple, bytes]:
    """numba's parts of a kernel, and apart from them the bitcode, which only a kernel that calls it needs.

    Parsing that, and importing the modules of helpers that hold no Python constants, were half the time of loading.
    """
    (name, kind, code), *middle, helpers = parts = compiled._reduce()
    if kind != "object" or not hasattr(compiled.library, "_get_module_for_linking"):
        return parts, b""
    entry_point = llvm.parse_assembly(f'define void @"{compiled.fndesc.llvm_cpython_wrapper_name}"() {{ ret void }}')
    library = name, kind, (code[0], entry_point.as_bitcode())
    return (library, *middle, tuple(each for each in helpers if each.consts)), code[1]


def dumps(dispatcher: Any, signature: tuple) -> bytes | None:
    """None for code that holds addresses of this process."""
    compiled = dispatcher.overloads[signature]
    if compiled.library.has_dynamic_globals:
        return None
    return serialize.dumps(_quick_to_load(compiled))


@functools.cache
def _name_runtime_functions() -> None:
    """Stored kernels call these. numba's own start-up also compiles some that they hold copies of, in 20 MB."""
    for name, address in runtime.c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


def load(dispatcher: Any, stored: bytes) -> None:
    """Add it to the dispatcher. numba's own loader imports its whole compiler, at 0.6 s and 50 MB a run."""
    _name_runtime_functions()
    parts, bitcode = pickle.loads(stored)
    context = dispatcher.targetctx
    compiled = compiler.CompileResult._rebuild(context, *parts)
    if bitcode:
        compiled.library._get_module_for_linking = functools.cache(lambda: llvm.parse_bitcode(bitcode))
    context.insert_user_function(compiled.entry_point, compiled.fndesc, [compiled.library])
    dispatcher.add_overload(compiled)
