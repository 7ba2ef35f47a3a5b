# The paper's run: 488 days, 1.3e10 samples, simulated on the fly. See docs/validation.md for its cost,
# or ask: madam check params/paper.yaml --ranks 2
simulator: {scale: 1}
base_first: 0.625 s
kfilter: true
nside_map: 512
recompute_pointing: always  # or split-mode, with noloops_time: 8

path_output: paper
file_map: "!destriped.fits"
file_binmap: "!binned.fits"
file_hit: "!hits.fits"
