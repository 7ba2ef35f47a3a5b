"""From timelines and a model to a fit. There is one way: `read`, and then `Solver.solve`.

The *equation* is what depends on the pointing, the flags and the noise alone, and a *problem* is one signal's sums
for it. A *solver* holds an equation, and turns any number of problems into *fits*. The *normals* are FᵀC⁻¹F.

Read solver.py, then equation.py, reading.py and terms.py, which chooses K. start.py and levels/ say where CG starts,
assessment.py what is said of its result, and resume/ how it goes on after a stop. split_mode.py solves in stages.
"""
