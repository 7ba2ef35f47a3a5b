"""The one interface that formats fill, and all that is done to any of them before the equation sees a sample.

A *dataset* gives raw reads of *observations*, which as a rule are files. The *timelines* are these laid end to end,
with flags applied and each detector in a *row*. The *layout* says which baselines each rank holds, and the *plan* adds
the model and the weights. A *chunk* is the samples that are read at once, of one detector or of a *pair* with the same
pixels and opposite Q and U weights. A *pass* goes through the chunks once.

Read dataset.py, timelines.py and pointing.py; then plan.py, reader.py and passes.py. The others serve these.
"""
