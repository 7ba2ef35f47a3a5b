madam_summary: 1
finished: '2026-12-20T05:59:44+00:00'
converged: true
warnings: []
versions: {madam: 0.1.0, python: 3.11.7, numpy: 2.4.6, numba: 0.68.1, mpi4py: 4.1.2,
  astropy: 8.0.3, mpi: Open MPI 4.1.4}
inputs:
  samples: 1680
  flagged_samples: 0
  fsample: 1.0
  unit: K
  coordinates: ''
  detectors: [19a, 19b, 22a, 22b]
  source: files
  files: 18
  table_bytes: 47040
  components: [sky, noise]
  breaks: 0
  listing_sha256: 2d691537abb4b33b0bf062f16def090bbe94b51464e2cfc49431ab1cd6e16009
outputs:
- {kind: destriped, of: '', path: map.fits}
solves:
- of: ''
  converged: true
  steps: 11
  residuals: [0.003395191013815233, 1.2725901438649468e-05, 1.2384191567170042e-07,
    1.5513787771099317e-09, 1.1536405299297668e-11, 4.7513285073009594e-14, 3.18071434016803e-16,
    1.9405943008075072e-18, 1.0828571299368144e-20, 6.142071935984286e-23, 4.560824198948139e-25]
  seen_pixels: 12
  masked_pixels: 0
  rejected_pixels: 0
  seen_samples: 1680
  masked_samples: 0
  rejected_samples: 0
maps:
- of: ''
  mapped_samples: 1680
  solved_pixels: 12
  rejected_pixels: 0
  white_variance: [0.0065083434180295595, 0.013402832021649042, 0.012900726080395252]
resources:
  ranks: 1
  threads: 1
  seconds: 0.882
  cpu_seconds: 0.437
  phase_seconds: {checking: 0.004, reading: 0.521, inverting pixel matrices: 0.007,
    building the preconditioner: 0.0, solving: 0.064, making maps: 0.007}
  peak_bytes_per_rank: 237862912
  peak_bytes: 237862912
  most_on_one_rank: {pointing_bytes: 7284, recomputed_samples: 0, baselines: 248,
    local_map_bytes: 384, map_bytes_sent_per_step: 0, prior_bytes_sent_per_step: 0}
settings:
  simulation: /data/survey.sim
  dataset: null
  simulator: null
  tod: []
  detector: []
  file_pntperiod: /data/periods.txt
  fsample: null
  unit_tod: ''
  to_galactic: false
  temperature_only: false
  start_time: 0.0
  mission_time: 0.0
  time_unit: null
  mode_detweight: 0
  flag_by_horn: false
  good_baseline_fraction: 0.0
  noise_weights_from_psd: false
  radiometers: true
  kfirst: true
  base_first: 7 samples
  kfilter: false
  prior_span: stream
  file_spectrum: null
  nside_cross: 1
  file_inmask: null
  pixmode_cross: 2
  pixlim_cross: 0.001
  allow_decoupling: false
  incomplete_matrices: false
  basis_func: legendre
  basis_order: 0
  diagfilter: 0.0
  noloops_time: 1
  ksecond: false
  base_second: 3600 s
  cglimit: 1.0e-24
  iter_min: 3
  iter_max: 1000
  file_base_guess: null
  file_base_apply: null
  nside_map: 1
  pixmode_map: 2
  pixlim_map: 1.0e-06
  rm_monopole: false
  bin_subsets: false
  detset: []
  detset_nopol: []
  force_pol: false
  survey: []
  nsubchunk: 0
  isubchunk: 0
  mcmode: false
  path_output: /data/out
  file_map: '!map.fits'
  file_binmap: ''
  file_summap: ''
  file_hit: ''
  file_matrix: ''
  file_cov: ''
  file_mask: ''
  file_leakmatrix: ''
  file_base: ''
  file_summary: ''
  write_tod: false
  write_cut: false
  skip_existing: false
  file_root: madam
  write_map: false
  write_binmap: false
  write_hits: false
  write_matrix: false
  write_wcov: false
  write_mask: false
  write_leakmatrix: false
  write_base: false
  info: 2
  nthreads: null
  memory_limit: null
  recompute_pointing: auto
  checkpoint: true
  checkpoint_interval: 1800.0
  path_checkpoint: null
derived: [nside_cross, ksecond]
