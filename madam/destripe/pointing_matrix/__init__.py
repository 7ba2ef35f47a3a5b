"""B = PᵀC⁻¹F, stored or made again.

An *entry* is a baseline's samples in one pixel, merged. A *packed* one is one or three 32-bit *words*. A *block* says
where one chunk's entries and baselines lie, and a *run* is an array of words with its blocks. To *scatter* is to add B
a to a map, and to *gather* is to subtract Bᵀ m from the baselines.

Read general.py, which is the plainest, then packed.py and sloped.py. recomputed.py makes the same entries anew in each
pass, batched.py applies them to eight vectors at once, and ties.py reads them for solve/levels/.
"""
