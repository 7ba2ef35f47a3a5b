"""From timelines and baselines to maps (Eq. 10).

A *fit* is the part of a signal that is not the sky, as a solve gives it. To *bin* is to sum samples by pixel, and the
*cleaned* sums are those of the signal less its fit. A *selection* is the detectors and times that a map takes, and a
*subset* is one that the settings name.

Read fit.py, binning.py and making.py, then writing.py. residual.py and pixel_rules.py say what is wrong with a map.
"""
