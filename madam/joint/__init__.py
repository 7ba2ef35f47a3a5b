"""Templates and shared streams, solved in the same CG as the baselines: y = P m + F a + T t + G c + n.

T holds the columns of templates/, and t their amplitudes. A *stream* c has a value at every sample of a period, and
each detector of a *group* sees it times its *coupling* G. These are the *extras*. With X = [F T G] and x = (a, t, c),
the equation keeps its form: K = XᵀC⁻¹X plus the priors, and B = PᵀC⁻¹X. A *family* is the templates that have the same
segments. A *sweep* makes X x for a tile of samples at a time, so no timeline is ever held.

Read design.py with families.py; then windows.py, sweep.py with tile_products.py, and system.py. preconditioner.py rests
on schur.py and stream_inverse.py, and coarse.py wraps it. finding.py, with groups.py, excerpts.py and couplings.py,
takes the streams' couplings and spectra from the data.
"""
