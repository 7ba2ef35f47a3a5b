"""The Madam destriping map-maker.

The names in `__all__`, `madam.analysis`, the `madam` command and `libmadam_wrapper` are the public interface.
Other submodules are internal. docs/python.md has examples, and docs/api.md the signatures.
"""

from typing import TYPE_CHECKING, Any

from madam.errors import InputError, MadamError
from madam.version import VERSION as __version__

if TYPE_CHECKING:
    from madam.api import Result, make_maps, read_baselines, run

__all__ = ["InputError", "MadamError", "Result", "__version__", "make_maps", "read_baselines", "run"]


def __getattr__(name: str) -> Any:
    """The numerical code loads on first use, so that `madam --help` is quick."""
    if name not in __all__:
        raise AttributeError(f"module 'madam' has no attribute {name!r}")
    from madam.parallel import launch

    launch.start()
    from madam import api

    return getattr(api, name)
