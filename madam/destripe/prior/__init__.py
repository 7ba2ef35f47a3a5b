"""The noise prior C_a⁻¹ (section 3), and the preconditioner that goes with it.

A *piece* is a stretch of one row's baselines that is taken as one stationary process, and its *level* is its mean,
which the prior leaves free. The *taps* are the filter 1/P_a(f) in time; here a *kernel* is as a rule such a filter. A
piece's *ends* are *pinned* if zeros lie beyond them, and *free* if its mirror image does.

Read pieces.py, taps.py and operator.py, which rests on convolution.py, fft.py and lanes.py. Then preconditioner.py,
with exponentials.py, recursion.py and free_means.py. layout.py, terms.py and levels.py are what the solver sees.
"""
