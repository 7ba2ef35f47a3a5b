# Planck LFI at 70 GHz (horns 18 to 23), with the settings that the 2015 and 2018 papers describe.
# docs/planck.md says what is confirmed and what is inferred. Run `madam check` on this file first.

dataset:
  format: planck
  folder: .                               # where the archive's files are
  files: LFI_TOI_070-SCI_*.fits
  pointing: {files: LFI_TOI_070-PTG_*.fits}
  rimo: LFI_RIMO_R*.fits                  # one file, of the same release as the timelines

base_first: 79                            # samples: 1.00 s
kfilter: true                             # the prior, from the RIMO's knee frequencies and slopes
mode_detweight: 2                         # both radiometers of a horn weigh alike,
flag_by_horn: true                        # and lose the same samples, so that I does not leak into Q and U

nside_map: 1024
nside_cross: 1024
to_galactic: true
pixlim_map: 0.01                          # reject pixels whose reciprocal condition number is lower
# file_inmask: mask_070.fits              # the collaboration kept about 90 % of the sky for destriping

# Single surveys and years are binned with the baselines of the whole mission.
# bin_subsets: true
# survey: [1, 2, 3, 4, 5, 6, 7, 8, "year1: 1628777577 - 1660332428"]

# Half-rings are destriped on their own.
# nsubchunk: 2

path_output: lfi_070
file_map: map.fits
file_hit: hits.fits
file_wcov: wcov.fits
