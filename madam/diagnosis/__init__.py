"""Does the model fit, and what do these settings cost? Everything here only looks: nothing changes a map.

A *track* is a short stretch of one detector's scan, and a few dozen stand for all the data.
Read tracks.py, then smooth_sky.py.
"""
