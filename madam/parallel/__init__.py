"""Who holds what, how it travels, and how ranks fail together.

A *rank* is an MPI process, its *workers* are its threads, and the *team* is all ranks. Every rank must make a
*collective* call, and in the same order. A *submap* is a square of pixels: a rank keeps each one that it sees in a
*slot*, and one of those ranks *owns* it. A *halo* is the baselines that a rank needs from its neighbours.

Read team.py and workers.py, then submaps.py and halos.py. launch.py, resources.py and process_limits.py find out what
the machine gives. The others stand alone.
"""
