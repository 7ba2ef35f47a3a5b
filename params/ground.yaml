# A ground telescope behind a half-wave plate, from TOAST's files. docs/ground.md explains it.
dataset:
  format: toast
  files: data/

nside_map: 128
base_first: 1 s
kfilter: true
estimate_noise: true  # each detector's own noise, after all that follows is taken off

azimuth_order: 8      # pickup from the ground
plate_harmonics: 6    # the plate's own signal,
plate_drift_order: 1  # whose amplitudes may change linearly within a scan
common_modes: 1       # the atmosphere

path_output: maps
file_map: destriped.fits
file_base: fitted.fits  # the baselines, amplitudes, couplings and streams
