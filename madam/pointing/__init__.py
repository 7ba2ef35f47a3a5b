"""From angles or satellite attitude to pixels and polarisation weights.

A *grid* numbers the sky's pixels, and the weights *q* and *u* are cos 2ψ and sin 2ψ. The *attitude* is the satellite's
rotation at even steps in time, and the *boresight* is the focal plane's at every sample. A detector's *mount* is the
rotation from its own frame to either. The *plate* is a half-wave plate.

Read grid.py and frames.py, then healpix.py. satellite.py and boresight.py start from quaternions, and plate.py turns
the weights. mask.py, centres.py and elementary.py stand alone.
"""
