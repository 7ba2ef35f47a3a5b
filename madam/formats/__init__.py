"""Input formats. Each only describes its data and reads them, as a `timelines.dataset.Dataset`.

An *observation* is consecutive samples of one set of detectors, and a *component* is one of the timelines that are
summed into the signal. An *override* is a `dataset` key that replaces what the files say. A *reading* is one way to
take angles whose convention the files leave open.

Read timelines/dataset.py and opening.py, then simulator.py, the smallest format. tables/, toast/, litebird/ and planck/
read files, through fits/ and hdf5/. arrays.py and libmadam_call.py read a caller's memory. The rest are their helpers.
"""
