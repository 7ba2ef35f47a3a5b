"""The timelines of the Planck Legacy Archive: a signal file and a pointing file for each operational day."""
