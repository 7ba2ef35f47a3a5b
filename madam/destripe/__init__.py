"""The destriping equation and its solver. Nothing here knows a file or a key.

The data are y = P m + F a + n: P is the pointing, m the map, with *nnz* components, and F spreads the baselines'
*amplitudes* a over their samples. C is the covariance of the white noise n. The *normals* are FᵀC⁻¹F, and K adds the
prior to them. B = PᵀC⁻¹F *scatters* baselines into a map, and its transpose *gathers* them.

Read system.py, which has the equation; then terms.py and prior/ for K, projection.py and pointing_matrix/ for B, and
cg/. binning.py makes the sums from samples.py, and slopes.py those of a sloped sky. one_pass.py and tiles.py only
save time.
"""
