"""A Planck-like survey: scan, sky and noise.

The *survey* is the simulation's settings. A *component* is one part of the signal: a sky, or a draw of white or of 1/f
noise. A *horn* is two detectors at 90°. No sample is stored: any stretch is made when it is asked for.

Read survey.py, then signal.py, which draws on scan.py, sky.py and noise/draws.py.
"""
