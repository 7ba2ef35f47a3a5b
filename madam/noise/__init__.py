"""The detectors' noise: its spectra, and what is done to measured ones."""
