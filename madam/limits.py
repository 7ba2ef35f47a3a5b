"""The stated limits of a run."""

MAX_NSIDE = 8192  # pixel numbers are 32-bit, as in libmadam
MAX_PARAMETER_BYTES = 16 << 20
MAX_NESTING = 12  # levels of a YAML file
