# The data set described inline, by file patterns. To try it, from the top of the checkout:
#   madam simulate demo
#   mpirun -n 2 madam params/dataset.yaml
dataset:
  fsample: 4.8
  detectors:  # those with the same `pointing` share its files, and form a horn
    - {name: 19a, pointing: 19a, psi_pol: 22.2, sigma: 2.7e-3, fknee: 0.05, slope: -1.7, fmin: 1.15e-5}
    - {name: 19b, pointing: 19a, psi_pol: 112.2, sigma: 2.7e-3, fknee: 0.05, slope: -1.7, fmin: 1.15e-5}
    - {name: 22a, pointing: 22a, psi_pol: -22.5, sigma: 2.7e-3, fknee: 0.05, slope: -1.7, fmin: 1.15e-5}
    - {name: 22b, pointing: 22a, psi_pol: 67.5, sigma: 2.7e-3, fknee: 0.05, slope: -1.7, fmin: 1.15e-5}
  pointing:
    files: demo/pointing_{pointing}_*.fits
    columns: [theta, phi, psi]
  components:
    - {name: cmb, files: "demo/tod_{detector}_*.fits[cmb]", column: signal}
    - {name: white, files: "demo/tod_{detector}_*.fits[white]"}
    - {name: oof, files: "demo/tod_{detector}_*.fits[oof]"}

file_pntperiod: demo/periods.txt
base_first: 0.625 s
kfilter: true
nside_map: 32

path_output: demo/dataset
file_map: "!destriped.fits"
file_hit: "!hits.fits"
