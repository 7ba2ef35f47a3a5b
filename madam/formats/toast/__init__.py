"""The files of TOAST 3's SaveHDF5: one for each observation.

The *instrument* is an observation's focal plane and noise, as they are stored. The *frame* is the coordinate system of
its boresight. A *stream* is one of the timelines into which demodulation splits a detector.

Read header.py and dataset.py, then instrument.py and detectors.py. The others each settle one question for these.
"""
