"""From angles or satellite attitude to pixels and polarisation weights.

A *grid* numbers the sky's pixels, and the weights *q* and *u* are cos 2ψ and sin 2ψ. The *attitude* is the satellite's
rotation at even steps in time, and the *boresight* is the focal plane's at every sample. A detector's *mount* is the
rotation from its own frame to either. The *plate* is a half-wave plate.

Read grid.py and frames.py, then locating.py, which uses healpix.py or flat.py. satellite.py and boresight.py start from
quaternions, and plate.py turns the weights. geometry.py and framing.py place an image on the sky. offsets.py and
transport.py serve a sky with *slopes* within its pixels. mask.py, centres.py and elementary.py stand alone.
"""
