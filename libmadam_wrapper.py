"""libmadam's calls under the name that TOAST imports."""

from madam.libmadam import (
    PIXEL_TYPE,
    PSD_TYPE,
    SIGNAL_TYPE,
    TIMESTAMP_TYPE,
    WEIGHT_TYPE,
    available,
    clear_caches,
    destripe,
    destripe_with_cache,
)

__all__ = [
    "PIXEL_TYPE",
    "PSD_TYPE",
    "SIGNAL_TYPE",
    "TIMESTAMP_TYPE",
    "WEIGHT_TYPE",
    "available",
    "clear_caches",
    "destripe",
    "destripe_with_cache",
]
