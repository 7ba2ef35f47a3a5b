"""The levels that the data leave free, which CG never changes and so must start from rightly.

A *level* is the offset of one piece of the prior, or of one baseline where there is no prior. The *monopole* is the
level that all share. The *guess* is the baselines that would be right without a sky. Two pieces are *tied* if both see
a pixel at the same angle, which fixes the difference of their levels. A *chain* is the pieces that are tied together
within a rank, and a *node* is a chain with much of a row's weight, on whichever ranks it lies. The *probes* are a few
pixels, the same on all ranks, that tie nodes to each other.

Read monopole.py, then guess.py and chains.py. solve/start.py says when the guess is made.
"""
