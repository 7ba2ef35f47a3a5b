"""K, its preconditioner and the whole operator, as real runs build them: symmetric, and never bypassed."""

import numpy as np
import pytest
import scans
from dense import assert_close

import madam
from madam.destripe.preconditioners import Preconditioner
from madam.destripe.terms import Terms
from madam.destripe.vectors import Batch
from madam.solve import equation as equations
from madam.solve import solver

SAMPLES = 6000
PRIOR = {"kfilter": True, "fknee": 0.3, "slope": -1.7}
MODELS = {
    "diagonal": {},
    "damped": {"diagfilter": 0.2},
    "functions": {"basis_order": 2, "base_first": 100},
    "chebyshev": {"basis_func": "chebyshev", "basis_order": 1, "base_first": 100, "diagfilter": 0.1},
    "free prior": PRIOR,
    "pinned prior": PRIOR | {"prior_span": "period"},
    "stiff prior, with its filter": PRIOR | {"fknee": 0.002, "slope": -3.5, "base_first": 2},
    "intensity in threads": PRIOR | {"temperature_only": True, "nthreads": 2},
    "templates": PRIOR | {"azimuth_order": 3, "azimuth": np.sin(np.arange(SAMPLES) / 50)},
    "templates across the prior": PRIOR | {"plate_harmonics": 2, "hwp_angle": np.arange(SAMPLES) / 9},
    "templates and streams": PRIOR
    | {"common_modes": 2, "azimuth_order": 3, "azimuth": np.sin(np.arange(SAMPLES) / 50)},
    "small modes dropped": PRIOR | {"pixmode_cross": 4, "pixlim_cross": 0.3},
}
SIMULATED = {
    "simulator": {"scale": 64, "periods": 12, "gaps": 0.1},
    "nside_map": 2,
    "base_first": "4 samples",
    "info": 0,
}
SIMULATED |= {"keep": "maps", "accelerate": "always", "recompute_pointing": "always"}


@pytest.fixture
def built(monkeypatch):
    """The equations that runs make."""
    made, make = [], solver.make_equation
    monkeypatch.setattr(solver, "make_equation", lambda *given: made.append(make(*given)) or made[-1])
    return made


def assert_symmetric_and_positive(apply, equation, dtype=np.float64):
    random, constrained = np.random.default_rng(0), equation.unknowns.zeros()
    equation.levels.shift(constrained, 1.0)
    used = np.repeat(equation.unknowns.baselines(constrained)[..., 0].ravel(), equation.unknowns.functions)
    used = np.append(used, np.ones(equation.unknowns.extras))
    values = (random.normal(size=(4, used.size)) * used).astype(dtype)
    products = np.zeros_like(values)
    for own, product in zip(values, products, strict=True):
        apply(own, product)
    gram = values.astype(float) @ products.T
    np.testing.assert_allclose(gram, gram.T, atol=(1e-7 if dtype is np.float64 else 1e-5) * gram.max())
    assert np.linalg.eigvalsh(gram).min() > 0


@pytest.mark.parametrize("model", MODELS)
def test_every_operator_and_preconditioner_is_symmetric(built, model):
    random = np.random.default_rng(0)
    given = scans.pointing(SAMPLES, 1.0) | {"flags": scans.flags(random, (4, SAMPLES), 0.2), "periods": [0, 2500]}
    settings = {"fsample": 1, "nside_map": 2, "sigma": [1, 2, 1, 3], "base_first": 7, "iter_max": 0} | MODELS[model]
    madam.make_maps(random.normal(size=(4, SAMPLES)), **given | settings)
    (equation,) = built
    for apply in (equation.terms.apply, equation.preconditioner.apply, equation.system.apply):
        assert_symmetric_and_positive(apply, equation)
        if equation.model.basis.is_constant:
            assert_symmetric_and_positive(apply, equation, np.float32)


@pytest.mark.parametrize("kfilter", [False, True])
def test_tile_by_tile_the_preconditioner_is_the_same_and_one_pass_has_the_same_curvature(built, kfilter):
    madam.run(**SIMULATED, kfilter=kfilter, iter_max=0)
    (equation,), random = built, np.random.default_rng(0)
    space = Batch(1, equation.unknowns.size).workspace(0)
    values = random.normal(size=equation.unknowns.size).astype(np.float32)
    whole, by_tiles = np.zeros((2, values.size), np.float32)
    equation.preconditioner.apply(values, whole)
    for tile, _ in equation.scan.stores[0].each_tile():
        equation.preconditioner.apply_tile(tile, 0, values, by_tiles)
    assert_close(by_tiles, whole, 1e-6)
    assert_symmetric_and_positive(equation.preconditioner.apply, equation)

    space.direction[:], product = whole, equation.unknowns.zeros()
    equation.system.apply(whole.astype(float), product)
    assert equation.system.multiply([space], None) == pytest.approx([whole @ product], rel=1e-5)
    assert "one pass" in space.fast_paths


@pytest.mark.parametrize("realisations", [0, 7])
def test_no_fast_path_bypasses_a_wrapper(monkeypatch, realisations):
    calls, choose = {"K": 0, "M": 0}, equations.choose_terms

    class CountedTerms(Terms):
        def __init__(self, inner):
            self.inner = inner

        def apply(self, values, out, tolerance=0.0):
            calls["K"] += 1
            self.inner.apply(values, out, tolerance)

    class CountedPreconditioner(Preconditioner):
        def __init__(self, inner):
            self.inner = inner

        def apply(self, values, out):
            calls["M"] += 1
            return self.inner.apply(values, out)

    def wrapped(*given):
        chosen = choose(*given)
        assert chosen.preconditioner.is_tiled
        return chosen._replace(
            terms=CountedTerms(chosen.terms), preconditioner=CountedPreconditioner(chosen.preconditioner)
        )

    settings = SIMULATED | {"kfilter": True, "noise_realisations": realisations}
    plain = madam.run(**settings)
    monkeypatch.setattr(equations, "choose_terms", wrapped)
    counted = madam.run(**settings)
    assert min(calls.values()) >= (len(counted.residuals) - 2) * (1 + realisations) > 5
    assert_close(counted.destriped, plain.destriped, 1e-4)
