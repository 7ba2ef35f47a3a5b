# Written by madam simulate, format 1, checksum 51b21466
simulator:
  scale: 64
  fsample: 1.2
  periods: 1
  period_seconds: 600.0
  days: 488.0
  sigma: 0.0027
  fknee: 0.05
  slope: -1.7
  fmin: 1.15e-05
  gaps: 0.0
  hwp_hz: 0.0
  detector_offset: 0.0
  sky_nside: 32
  seed: 0
base_first: 3 samples
kfilter: T
nside_map: '8'
path_output: /data/maps
file_map: '!destriped.fits'
file_binmap: '!binned.fits'
file_hit: '!hits.fits'
file_cov: '!covariance.fits'
file_base: '!baselines.fits'
