"""Each detector's noise, measured on the timelines less a first map.

A *bend* is a second difference of block means, and their power by octave is the measured spectrum (noise/octaves.py).
An *excerpt* is a short stretch of the residual that is held whole, to look for lines and for signal that is not the
sky. A *blind* detector does not see the sky that the others see. A *stuck* stretch holds one value.

Read estimation.py, then rounds.py, which calls on first_map.py, residuals.py and all the rest.
"""
