"""HDF5 files: where their arrays lie, and bounded reads of them.

A *field* describes one array in a file. A *plain* one can be read without h5py, and so by several threads at once.

Read files.py, then reader.py. integrity.py looks for damage.
"""
