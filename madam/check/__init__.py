"""What is checked before any sample is read: outputs, other inputs and memory.

The *shape* is the sizes of a data set that its memory depends on, and the *footprint* is the bytes that one rank then
needs. The *budget* is what is left for stored pointing. A *checked* run has its plan, its method and its batch size.

Read run.py and outputs.py; then shape.py, footprint.py and memory.py. covariance.py does the same for `file_covmat`,
grids.py settles a flat grid, and understood.py words the report of `madam check`.
"""
