# Three noise realisations on one sky, simulated on the fly. Pointing, pixel matrices, prior and
# preconditioner are built once. Run: mpirun -n 2 madam params/monte_carlo.yaml
simulator: {scale: 32, period_seconds: 600}
tod: [cmb]  # added to every realisation
realisation:
  - [white.1, oof.1]
  - [white.2, oof.2]
  - [white.3, oof.3]

base_first: 2 samples
kfilter: true
nside_map: 16

bin_subsets: true  # each horn alone too, with the baselines of all the data
detset: ["horn19: 19a, 19b", "horn22: 22a, 22b"]

path_output: demo/monte_carlo
file_root: "!survey"  # libmadam's naming: survey_map_mc0001.fits, survey_horn19_map_mc0001.fits, ...
write_hits: true
