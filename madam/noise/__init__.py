"""The detectors' noise: its spectra, and what is done to measured ones.

A *spectrum* is the power of the correlated noise alone, from a knee or from a table. A table is split into a falling
*continuum* and narrow *lines*. A *bend* is how far one block's mean lies off the line through its neighbours', and the
bends' power by octave measures a spectrum. A *draw* is noise that is made to a spectrum.

Read spectra.py, then tables.py and measured.py. octaves.py, fitting.py and lines.py serve estimate/. draws.py stands
alone.
"""
