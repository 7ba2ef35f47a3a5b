"""Known shapes in time whose amplitudes are fitted together with the baselines, for each detector.

A *template* has some *columns*, each with one amplitude in each *segment* of the timeline; as a rule, that is a period.
A *shared* template has the same columns for all detectors. An *auxiliary* timeline is one that the input holds beside
the signal, such as the azimuth or a thermometer's.

Read template.py, then plate.py as an example. kinds.py names every kind. joint/ does all the rest.
"""
