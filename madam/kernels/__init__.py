"""What every compiled kernel stands on.

A *kernel* is a function that numba compiles on first use, and a *helper* is compiled into the kernels that call it.
Read `compiled.py` first, for the decorators. `reach.py` names a kernel after all that it depends on, `cache.py` keeps
it on disk under that name, and `machine_code.py` turns it into bytes and back. `simd/` has explicit vectors, and
`buffers.py` the aligned memory that they need.
"""
