"""The timelines of the Planck Legacy Archive: a signal file and a pointing file for each operational day.

A *day* is one such pair of files, and makes one observation. The *RIMO* is the Reduced Instrument Model, which has the
detectors' noise, angles and efficiencies.

Read days.py, then dataset.py, which calls on rimo.py and polariser.py.
"""
