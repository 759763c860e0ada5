"""The compiled ℓ and ∇ℓ are PyMC's own, at random points and at extreme ones."""

import inspect

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from pymc.distributions.distribution import Discrete, Distribution
from pytensor.scan import until
from pytensor.tensor.signal import convolve1d

from tests.helpers import assert_agrees_with_pymc

OLD = pm.__version__.startswith("5.")
RNG = np.random.default_rng(0)
RING = np.roll(np.eye(4, dtype=int), 1, 0) + np.roll(np.eye(4, dtype=int), -1, 0)
SPD = np.eye(3) + 0.3
START = {"init_dist": pm.Normal.dist(), "shape": 4}


def pair():
    return {"init_dist": pm.MvNormal.dist(np.zeros(3), SPD), "shape": (3, 3)}


def modest(concentration):
    """Far outside, PyMC's values are rounding errors. `test_concentration.py` goes on from here."""
    return 1e-6 + 1 / (1e-6 + pt.exp(-pt.clip(pt.log(concentration), -200, 200)))


# The arguments of each, from a real parameter m and positive ones s and t.
CONTINUOUS = {
    "AR": lambda m, s, t: {"rho": pt.stack([m, 0.2]), "sigma": s} | START,
    "AsymmetricLaplace": lambda m, s, t: {"kappa": t, "mu": m, "b": s},
    "Beta": lambda m, s, t: {"alpha": s, "beta": t},
    "CAR": lambda m, s, t: {"mu": m + np.zeros(4), "W": RING, "alpha": 1 / (1 + t), "tau": s},
    "Cauchy": lambda m, s, t: {"alpha": m, "beta": s},
    "Censored": lambda m, s, t: {
        "dist": pm.Normal.dist(m, s),
        "lower": -1,
        "upper": 1,
        "observed": [-1, 0.2, 1],
    },
    "ChiSquared": lambda m, s, t: {"nu": s},
    "Dirichlet": lambda m, s, t: {"a": pt.stack([s, t, 2.0])},
    "EulerMaruyama": lambda m, s, t: (
        {"dt": 0.1, "sde_fn": lambda x, a, b: (a * x, b), "sde_pars": (m, s)} | START
    ),
    "ExGaussian": lambda m, s, t: {"mu": m, "sigma": s, "nu": t},
    "Exponential": lambda m, s, t: {"lam": s},
    "Flat": lambda m, s, t: {},
    "GARCH11": lambda m, s, t: {
        **{"omega": s, "alpha_1": 0.2, "beta_1": 1 / (2 + t), "initial_vol": 1.0, "shape": 4}
    },
    "Gamma": lambda m, s, t: {"alpha": s, "beta": t},
    "GaussianRandomWalk": lambda m, s, t: {"mu": m, "sigma": s} | START,
    "Gumbel": lambda m, s, t: {"mu": m, "beta": s},
    "HalfCauchy": lambda m, s, t: {"beta": s},
    "HalfFlat": lambda m, s, t: {},
    "HalfNormal": lambda m, s, t: {"sigma": s},
    "HalfStudentT": lambda m, s, t: {"nu": t, "sigma": s},
    "HurdleGamma": lambda m, s, t: {
        "psi": pt.sigmoid(m),
        "alpha": s,
        "beta": t,
        "observed": [0, 2.0],
    },
    "HurdleLogNormal": lambda m, s, t: {
        "psi": 1 / (1 + t),
        "mu": m,
        "sigma": s,
        "observed": [0, 2.0],
    },
    "ICAR": lambda m, s, t: {"W": RING, "sigma": s},
    "Interpolated": lambda m, s, t: {"x_points": np.arange(4.0), "pdf_points": np.arange(1.0, 5)},
    "InverseGamma": lambda m, s, t: {"alpha": s, "beta": t},
    "KroneckerNormal": lambda m, s, t: {
        "mu": m + np.zeros(6),
        "covs": [SPD, SPD[1:, 1:]],
        "sigma": s,
    },
    "Kumaraswamy": lambda m, s, t: {"a": s, "b": t},
    "LKJCholeskyCov": lambda m, s, t: {"n": 3, "eta": 2, "sd_dist": pm.HalfNormal.dist(s)},
    "LKJCorr": lambda m, s, t: {"n": 3, "eta": 2},
    "Laplace": lambda m, s, t: {"mu": m, "b": s},
    "LogNormal": lambda m, s, t: {"mu": m, "sigma": s},
    "Logistic": lambda m, s, t: {"mu": m, "s": s},
    "LogitNormal": lambda m, s, t: {"mu": m, "sigma": s},
    "MatrixNormal": lambda m, s, t: {"mu": m + np.zeros((3, 3)), "rowcov": s * SPD, "colcov": SPD},
    "Mixture": lambda m, s, t: {
        "w": pt.stack([1, t]) / (1 + t),
        "comp_dists": [pm.Normal.dist(m), pm.Laplace.dist(0, s)],
    },
    "Moyal": lambda m, s, t: {"mu": m, "sigma": s},
    "MvGaussianRandomWalk": lambda m, s, t: {"mu": m + np.zeros(3), "cov": s * SPD} | pair(),
    "MvNormal": lambda m, s, t: {"mu": m + np.zeros(3), "cov": s * SPD + t * np.eye(3)},
    "MvStudentT": lambda m, s, t: {"nu": t, "mu": m + np.zeros(3), "scale": s * SPD},
    "MvStudentTRandomWalk": lambda m, s, t: (
        {"nu": modest(t), "mu": np.zeros(3), "scale": s * SPD} | pair()
    ),
    "Normal": lambda m, s, t: {"mu": m, "sigma": s},
    "NormalMixture": lambda m, s, t: {"w": [0.3, 0.7], "mu": pt.stack([m, t]), "sigma": s},
    "Pareto": lambda m, s, t: {"alpha": s, "m": t},
    "RandomWalk": lambda m, s, t: {"innovation_dist": pm.Laplace.dist(m, s)} | START,
    "Rice": lambda m, s, t: {"nu": t, "sigma": s},
    "SkewNormal": lambda m, s, t: {"mu": m, "sigma": s, "alpha": t},
    "SkewStudentT": lambda m, s, t: {"a": s, "b": t, "mu": m, "sigma": 2},
    "StickBreakingWeights": lambda m, s, t: {"alpha": s, "K": 3},
    "StudentT": lambda m, s, t: {"nu": t, "mu": m, "sigma": s},
    "Triangular": lambda m, s, t: {"lower": m - s, "c": m, "upper": m + t},
    # For a large shape, PyTensor 2 ends the series for the normaliser's gradient too soon.
    "Truncated": lambda m, s, t: {"dist": pm.Gamma.dist(5 / (1 + s), t), "lower": 0.2, "upper": 3},
    "TruncatedNormal": lambda m, s, t: {"mu": m, "sigma": s, "lower": -t, "upper": 2},
    "Uniform": lambda m, s, t: {"lower": m, "upper": m + s},
    "VonMises": lambda m, s, t: {"mu": m, "kappa": s},
    "Wald": lambda m, s, t: {"mu": s, "lam": t},
    "Weibull": lambda m, s, t: {"alpha": s, "beta": t},
    "Wishart": lambda m, s, t: {"nu": 5, "V": SPD},
    "ZeroSumNormal": lambda m, s, t: {"sigma": s, "shape": (2, 3), "n_zerosum_axes": 2},
}
COUNTS = {
    "Bernoulli": lambda m, s, t: {"logit_p": m, "observed": [0, 1]},
    "BetaBinomial": lambda m, s, t: {
        "n": 5,
        "alpha": modest(s),
        "beta": modest(t),
        "observed": [0, 2, 5],
    },
    "Binomial": lambda m, s, t: {"n": 5, "p": pm.math.invprobit(m), "observed": [0, 2, 5]},
    "Categorical": lambda m, s, t: {"logit_p": pt.stack([m, s, t]), "observed": [0, 2, 2]},
    "DirichletMultinomial": lambda m, s, t: {
        "n": 4,
        "a": modest(pt.stack([s, t])),
        "observed": [1, 3],
    },
    "Geometric": lambda m, s, t: {"p": pt.sigmoid(m), "observed": [1, 4]},
    "HurdlePoisson": lambda m, s, t: {"psi": pt.sigmoid(m), "mu": s, "observed": [0, 4]},
    "Multinomial": lambda m, s, t: {"n": 4, "p": pt.stack([s, t]) / (s + t), "observed": [1, 3]},
    "NegativeBinomial": lambda m, s, t: {"mu": s, "alpha": modest(t), "observed": [0, 4]},
    "OrderedLogistic": lambda m, s, t: {
        "eta": m,
        "cutpoints": pt.stack([-s, t]),
        "observed": [0, 1, 2],
    },
    "OrderedProbit": lambda m, s, t: {
        "eta": m,
        "cutpoints": pt.stack([-s, t]),
        "observed": [0, 1, 2],
    },
    "Poisson": lambda m, s, t: {"mu": s, "observed": [0, 4]},
    "ZeroInflatedPoisson": lambda m, s, t: {"psi": pt.sigmoid(m), "mu": s, "observed": [0, 4]},
}
# Bases and aliases; then those whose density has no gradient, or needs another package.
NOT_COMPARED = {"Continuous", "Distribution", "Lognormal", "PolyaGamma", "Simulator"}

TRANSFORMS = {
    "Chain": lambda: transforms.Chain([transforms.log, transforms.ordered]),
    "Interval": lambda: transforms.Interval(0.1, 4.0),
    "ZeroSumTransform": lambda: transforms.ZeroSumTransform([-1]),
    **{
        name: lambda name=name: getattr(transforms, name)
        for name in ("circular", "log", "log_exp_m1", "logodds", "ordered", "simplex", "sum_to_1")
    },
}

INDEX, MATRIX = np.array([2, 0, -1, 2, 1]), RNG.normal(size=(4, 3))


def definite(x):
    return x @ x.T + np.eye(3)


def place(x):
    return pt.floor(3 * pt.sigmoid(x[0, 0]) - 1e-9).astype(int)


def singular_values(x):
    return pt.linalg.svd(pt.sin(x) + MATRIX.T, compute_uv=False)


def scan(*arguments, **options):
    return pytensor.scan(*arguments, **options, return_updates=False)


# Functions of a matrix of three rows and four columns.
OPERATIONS = {
    "exponentials": lambda x: pt.exp(-(x**2)) + pt.expm1(-abs(x)) + pt.exp2(pt.sin(x)),
    "logarithms": lambda x: pt.log1p(x**2) + pt.log2(2 + pt.cos(x)) + pt.log10(1 + abs(x)),
    "links": lambda x: pt.softplus(x) + pt.sigmoid(x) + pt.log1mexp(-1 - x**2) + pt.tanh(x),
    "inverses": lambda x: (
        pt.arctan(x) + pt.arcsinh(x) + pt.arctan2(x, 2) + pt.arcsin(pt.sin(x) / 2)
    ),
    "errors": lambda x: pt.erf(x) + pt.erfc(x / 2) + pt.erfcx(abs(x)) + pt.erfinv(pt.sin(x) / 2),
    "gammas": lambda x: pt.gammaln(1 + x**2) + pt.digamma(1 + x**2) + pt.gamma(2 + pt.sin(x)),
    "powers": lambda x: (
        (1 + x**2) ** pt.sin(x[0]) + x**3 + (2 + pt.cos(x)) ** -1.5 + pt.sqrt(1 + x**2)
    ),
    "steps": lambda x: (
        pt.maximum(x, x[0] / 2) + pt.clip(x, -1, 2) + pt.floor(x) * pt.sign(x) + x % 3
    ),
    "switch": lambda x: pt.switch((x > 0) & ~(x[0] > 1), x**2, -x),
    "ifelse": lambda x: pytensor.ifelse(x[0, 0] > 0, x**2, pt.sin(x)),
    "reductions": lambda x: x.sum(0) * x.mean() + x.max(0) - x.min() + x.prod(0) + x.std(0),
    "cumulative": lambda x: pt.cumsum(x, 1) + pt.cumprod(2 + pt.sin(x), 0) + pt.diff(x, axis=0)[0],
    "softmax": lambda x: (
        pm.math.softmax(x, axis=0) + pm.math.log_softmax(x, axis=1) + pm.math.logsumexp(x)
    ),
    "slices": lambda x: x[::-1, 1:][:2] + x[1, None, :3] + x.T[-1],
    "gathers": lambda x: x[INDEX][:, INDEX] + x[INDEX, INDEX[::-1]] + x[MATRIX.T > 0].sum(),
    "scatters": lambda x: x[INDEX].inc(x[0] ** 2)[:, [0, 3]].set(x[:, 1:3] * 2)[1:].inc(x[0]),
    "lookups": lambda x: x[place(x)] * x[:, place(x)].sum() + x[place(x), INDEX].sum(),
    "shapes": lambda x: pt.concatenate([x.reshape((6, 2)).T, pt.tile(x[0, :3], (2, 2))]).ravel(),
    "stacks": lambda x: (
        pt.stack([pt.repeat(x[0], 2), pt.roll(x[1:].ravel(), 3)]) + pt.diag(x[:, 1:])[1]
    ),
    "triangles": lambda x: pt.tril(x) + pt.triu(x, 1) ** 2 + pt.diag(x[0])[1:] + pt.trace(x[:, 1:]),
    "sort": lambda x: pt.sort(x, axis=1) + x[0, pt.argmax(x[1])],
    "products": lambda x: x @ MATRIX @ x + pt.outer(x[:, 0], x[0]) + x[1] @ x[2] + x[:, 1] @ x,
    "batched products": lambda x: pt.einsum("ij,kj->ik", x, x) + (x[:, None] @ x[..., None])[:, 0],
    "cholesky": lambda x: pt.linalg.cholesky(definite(pt.sin(x))),
    "solves": lambda x: (
        pt.linalg.solve(definite(pt.sin(x)), x) + pt.linalg.inv(definite(pt.cos(x))) @ x
    ),
    "triangular": lambda x: pt.linalg.solve_triangular(definite(pt.sin(x)), x, lower=False),
    "determinants": lambda x: (
        pt.linalg.det(definite(pt.sin(x))) + pt.linalg.eigh(definite(pt.cos(x)))[0]
    ),
    "scan": lambda x: pytensor.scan(lambda a, b: pt.tanh(a + b), x, x[0], return_updates=False),
    "scan with taps": lambda x: scan(
        lambda now, next_, far, near, k: pt.sin(now * next_ + far * k - near),
        {"input": x.ravel(), "taps": [0, 1]},
        {"initial": x[0, :3], "taps": [-3, -1]},
        x[1, 1],
    ),
    "scan with several results": lambda x: pt.concatenate(
        scan(
            lambda row, state, table: (pt.tanh(table @ state + row), (row * state)[INDEX]),
            x.T,
            [x[:, 0], None],
            x[:, 1:],
            go_backwards=True,
        ),
        axis=1,
    ),
    "scan over indices": lambda x: scan(
        lambda i, last, x: pt.tanh(last + x[i]), pt.as_tensor(INDEX), x[0], x
    ),
    "nested scans": lambda x: scan(
        lambda row, last: scan(lambda a, b: pt.tanh(a + b), row, last)[-1], x, x[0, 0]
    ),
    "scan that stops": lambda x: scan(
        lambda a, b: (pt.tanh(a + b), until(b.sum() > 9)), x, x[0]
    ).sum(0),
    "scan that sorts": lambda x: scan(lambda a, b: pt.sort(a + b), x, x[0]),
    "scan that solves": lambda x: scan(
        lambda a, b, x: pt.linalg.solve(definite(pt.sin(x * a)), b) + pt.gammainc(1 + b**2, 2) / 99,
        *(x, x.T[0], x),
    ),
    "scan with no rule": lambda x: scan(
        lambda a, b, x: singular_values(x + a + b[0]), x, x.T[0], x
    ),
    "singular values": singular_values,
    "convolutions": lambda x: (
        convolve1d(x, x[0, :3])[:, 2:] + convolve1d(x[:, :2], x.ravel(), mode="valid")[:, :4]
    ),
    "interpolation": lambda x: (
        pt.interp(pt.sin(x), np.linspace(-0.9, 0.9, 12), x.ravel())
        + pt.interp(MATRIX.T, pt.cumsum(1 + pt.sin(x[0]) / 2) - 2, x[1])
    ),
    "searches": lambda x: x * pt.searchsorted(np.arange(-3.0, 4), pt.floor(x), side="right"),
    "places of maxima": lambda x: x * pt.argmax(x, 0) + x * pt.argmin(x) + x * pt.argsort(x, 0),
    "setting at an index": lambda x: (
        x[place(x)].set(x[0] ** 2) + x[[0, 2], pt.stack([place(x), place(-x)])].set(x[1, :2])
    ),
    "masks": lambda x: (
        x[x > 0].set(x[0, 0] * pt.log(x[x > 0])) + x[x < 0].inc(1) * pt.sqrt(-x[x < 0]).sum()
    ),
    "masks of truths": lambda x: (x[x > 0] * ~(x > 1)[x > 0]).sum(),
    "logic on integers": lambda x: x * ((place(x) & INDEX[:4]) + (~place(-x) | 5) + (6 ^ place(x))),
    "filling a diagonal": lambda x: pt.fill_diagonal(x, x[0, 1] ** 2),
}

# Numba or Python runs some part of these.
PARTLY_FOREIGN = {"singular values", "scan that stops", "scan with no rule"}
PARTLY_FOREIGN |= {"LKJCorr"} if OLD else set()

pytestmark = pytest.mark.filterwarnings("ignore")


def tiered(names):
    slow = pytest.mark.long  # Numba takes seconds for each.
    return [pytest.param(name, marks=[slow] * (name in PARTLY_FOREIGN)) for name in names]


def test_every_continuous_distribution_is_compared():
    found = (getattr(pm, name) for name in pm.distributions.__all__)
    classes = [each for each in found if inspect.isclass(each) and issubclass(each, Distribution)]
    shipped = {each.__name__ for each in classes if not issubclass(each, Discrete)}
    assert shipped - NOT_COMPARED - {"WishartBartlett"} <= set(CONTINUOUS)


@pytest.mark.parametrize("name", tiered(CONTINUOUS | COUNTS))
@pytest.mark.mostly_long(4)
def test_distribution(name):
    if name == "Wishart" and OLD:
        pytest.skip("PyMC 5 has no transform for it.")
    with pm.Model() as model:
        parameters = pm.Normal("m"), pm.LogNormal("s"), pm.LogNormal("t")
        getattr(pm, name)("x", **(CONTINUOUS | COUNTS)[name](*parameters))
    assert bool(assert_agrees_with_pymc(model)) == (name in PARTLY_FOREIGN)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transform(name):
    with pm.Model() as model:
        start = {"ZeroSumTransform": [-0.2, -0.1, 0.3]}.get(name, [0.2, 0.3, 0.5])
        pm.Normal("x", pm.Normal("m"), shape=3, transform=TRANSFORMS[name](), initval=start)
    assert_agrees_with_pymc(model)


@pytest.mark.parametrize("name", tiered(OPERATIONS))
@pytest.mark.mostly_long(2)
def test_operation(name):
    if name == "scan that stops" and OLD:
        pytest.skip("PyMC 5 gives no finite value to compare with.")
    with pm.Model() as model:
        result = OPERATIONS[name](pm.Normal("x", initval=MATRIX.T, shape=(3, 4)))
        pm.Potential("p", (result.ravel() * pt.cos(pt.arange(result.size))).sum())
    assert bool(assert_agrees_with_pymc(model)) == (name in PARTLY_FOREIGN)
