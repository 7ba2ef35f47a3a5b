"""The covariance N of a low-resolution map between pixels.

N⁻¹ is a sum over detectors, each with its *white* part PᵀC⁻¹P, less what the baselines take. The *coupling* links
pixels to baselines. Time is cut into *blocks*, and pixels that are seen in blocks far apart share a *slot*, whose
columns take one solve for each component. A *free* mode is a map that the data cannot tell from baselines.

Read writing.py, then probing.py and inversion.py.
"""
