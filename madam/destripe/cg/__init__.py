"""Preconditioned conjugate gradients (CG) for A x = b, on vectors that are spread over ranks. It knows only operators.

The letters are the textbook's: r = b − A x is the *residual*, z = M r the preconditioned one, and p the *direction*. p
· A p is the direction's *curvature*. CG's own residual is updated step by step; the *true* one is made anew from x. A
*search* is one solve. It is a generator that yields whenever it needs A p, so that several can share each product. A
*fast path* is a shortcut, such as single precision or the guess, that may leave a trace in modes that the data hardly
fix. A search has *converged* when r is small, and has *settled* when no such trace can show in the map.

Read steps.py, which is the textbook, with linear.py and state.py. search.py puts it together with start.py, stopping.py
and mixed_precision.py. The vectors themselves are in destripe/vectors.py.
"""
