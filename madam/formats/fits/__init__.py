"""FITS binary tables, read in bounded pieces.

A *table* and its *columns* describe where values lie in a file, and hold none of them.

Read headers.py, then tables.py. angles.py knows the columns of angles, and integrity.py looks for damage.
"""
