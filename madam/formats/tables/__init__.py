"""Timelines in plain FITS tables, listed by stand-alone Madam's simulation file or by a `dataset` section."""
