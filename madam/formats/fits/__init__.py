"""FITS binary tables, read in bounded pieces."""
