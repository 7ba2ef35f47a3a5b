"""The files of TOAST 3's SaveHDF5: one for each observation."""
