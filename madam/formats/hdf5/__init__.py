"""HDF5 files: where their arrays lie, and bounded reads of them."""
