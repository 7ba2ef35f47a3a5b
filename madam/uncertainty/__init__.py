"""The detectors' noise as the data show it, and the covariance that it gives the map."""
