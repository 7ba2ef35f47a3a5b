"""Does the model fit, and what do these settings cost? Everything here only looks: nothing changes a map.

A *track* is a short stretch of one detector's scan, and a few dozen stand for all the data. The *outlook* is what they
foretell before anything is solved. A *misfit* is a reason to doubt the map, with its remedy.

Read tracks.py and outlook.py, which draws on smooth_sky.py and fast_noise.py; then causes.py.
"""
