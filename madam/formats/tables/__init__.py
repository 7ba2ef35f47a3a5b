"""Timelines in plain FITS tables, listed by stand-alone Madam's simulation file or by a `dataset` section.

The *listing* is the detectors and files that the user names. The *inventory* is what their headers say, once it has
been checked, and the *catalogue* keeps those headers compressed.

Read dataset.py, then listing.py, which simulation_file.py and yaml_section.py fill; then inventory.py and columns.py.
"""
