"""The files of litebird_sim's write_observations: one for each observation and rank.

Its ranks may have split an observation by detector or by time. A *block* is the files that hold the same samples of
different detectors, and a *share* is one rank's part of the time. The files do not say how they were split, nor exactly
when the plate and the quaternions start, so that is worked out.

Read header.py and dataset.py, then blocks.py and detectors.py. sharing.py, plate.py, table_starts.py and dates.py find
the times.
"""
