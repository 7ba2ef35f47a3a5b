"""The covariance of a low-resolution map between pixels. Read writing.py, then probing.py and inversion.py."""
