"""Models with a costly part, as their authors would write them. The data are simulated."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.tensor.signal import convolve1d
from scipy import linalg, signal, sparse


def _wiggles(n):
    rng = np.random.default_rng(1)
    x = np.sort(rng.uniform(0, 10, n))
    return x[:, None], rng.normal(np.sin(x) + 0.3 * np.sin(3.1 * x), 0.3)


def gp_marginal(n=300):
    """A Gaussian process under Normal noise."""
    x, y = _wiggles(n)
    with pm.Model() as model:
        kernel = pm.HalfNormal("eta", 2) ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("ell", 2, 1))
        pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", x, y, pm.HalfNormal("sigma"))
    return model


def gp_seasonal(n=150):
    """A trend times a cycle, beside two inputs that each have a length scale."""
    rng = np.random.default_rng(2)
    x = rng.uniform(0, 6, (n, 3))
    y = rng.normal(np.sin(2 * np.pi * x[:, 0]) + np.cos(x[:, 1]) * x[:, 2] / 3, 0.2)
    with pm.Model() as model:
        ell, eta = pm.LogNormal("ell", 0.5, 0.5, shape=4), pm.HalfNormal("eta", 2, shape=2)
        cycle = pm.gp.cov.Periodic(3, 1.0, ell[0], active_dims=[0])
        cycle *= pm.gp.cov.ExpQuad(3, 10 * ell[1], active_dims=[0])
        rest = pm.gp.cov.ExpQuad(3, 2 * ell[2:], active_dims=[1, 2])
        process = pm.gp.Marginal(cov_func=eta[0] ** 2 * cycle + eta[1] ** 2 * rest)
        process.marginal_likelihood("y", x, y, pm.HalfNormal("sigma"))
    return model


def gp_sparse(n=1000):
    """The same through 20 inducing points."""
    x, y = _wiggles(n)
    with pm.Model() as model:
        kernel = pm.HalfNormal("eta", 2) ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("ell", 2, 1))
        process = pm.gp.MarginalApprox(cov_func=kernel, approx="FITC")
        process.marginal_likelihood("y", x, np.linspace(0, 10, 20)[:, None], y, pm.HalfNormal("s"))
    return model


def gp_kronecker(rows=30, columns=20):
    """A Gaussian process on a grid."""
    axes = [np.linspace(0, 5, n)[:, None] for n in (rows, columns)]
    y = np.random.default_rng(3).normal(np.sin(2 * axes[0]) * np.cos(axes[1].T), 0.3)
    with pm.Model() as model:
        ell = pm.Gamma("ell", 2, 1, shape=2)
        first = pm.HalfNormal("eta", 2) ** 2 * pm.gp.cov.Matern52(1, ell[0])
        process = pm.gp.MarginalKron(cov_funcs=[first, pm.gp.cov.Matern32(1, ell[1])])
        process.marginal_likelihood("y", axes, y.ravel(), pm.HalfNormal("sigma"))
    return model


def _predictor(design, group):
    effect = pm.Normal("effect", 0, pm.HalfNormal("tau"), shape=len(set(group)))
    return pm.Normal("a", 0, 3) + design @ pm.Normal("b", shape=design.shape[1]) + effect[group]


def censored_gamma(n=800):
    """Gamma survival times in 25 groups, of which about half are censored."""
    rng = np.random.default_rng(4)
    design, group, limit = rng.normal(size=(n, 4)), np.arange(n) % 25, rng.uniform(1, 12, n)
    mean = np.exp(1.5 + design @ [0.4, -0.3, 0, 0.2] + rng.normal(0, 0.3, 25)[group])
    y = np.minimum(limit, rng.gamma(2, mean / 2))
    with pm.Model() as model:
        shape = pm.Gamma("shape", 2, 1)
        times = pm.Gamma.dist(shape, shape / pt.exp(_predictor(design, group)))
        pm.Censored("y", times, lower=None, upper=limit, observed=y)
    return model


def hurdle(n=3000):
    """Overdispersed counts behind a hurdle."""
    rng = np.random.default_rng(5)
    design, group = rng.normal(size=(n, 5)), np.arange(n) % 40
    mean = np.exp(1 + design @ [0.3, -0.2, 0, 0.1, 0.4] + rng.normal(0, 0.4, 40)[group])
    y = rng.negative_binomial(2, 2 / (2 + mean)) * (rng.logistic(size=n) < 0.5 + design[:, 0])
    with pm.Model() as model:
        psi = pt.sigmoid(pm.Normal("a0", 0, 1.5) + design @ pm.Normal("b0", shape=5))
        mu = pt.exp(_predictor(design, group))
        pm.HurdleNegativeBinomial("y", psi, mu, pm.Gamma("alpha", 2, 0.5), observed=y)
    return model


def truncated_student(n=500):
    """A robust regression whose outcomes are seen only above zero."""
    rng = np.random.default_rng(6)
    x = rng.normal(size=2 * n)
    y = 1 + x + rng.standard_t(4, 2 * n)
    x, y = x[y > 0][:n], y[y > 0][:n]
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * x
        noise = pm.StudentT.dist(pm.Gamma("nu", 2, 0.2), mu=mean, sigma=pm.HalfNormal("sigma", 2))
        pm.Truncated("y", noise, lower=0, observed=y)
    return model


def adstock(n=200, lags=12):
    """Sales, from three channels of advertising whose effects linger and saturate."""
    rng = np.random.default_rng(7)
    spend = rng.gamma(1, size=(3, n))
    felt = [np.convolve(s, 0.4 * 0.6 ** np.arange(lags))[:n] for s in spend]
    y = rng.normal(2 + np.array([2, 1, 1.5]) @ np.tanh(felt), 0.1)
    with pm.Model() as model:
        weights = pm.Beta("decay", 2, 2, shape=3)[:, None] ** np.arange(lags)
        felt = convolve1d(spend, weights / weights.sum(axis=1, keepdims=True))[:, :n]
        response = pt.tanh(pm.LogNormal("speed", 0, 0.5, shape=3)[:, None] * felt)
        mean = pm.Normal("base", 0, 3) + pm.HalfNormal("gain", 2, shape=3) @ response
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    return model


def compartments(n=40):
    """A drug in three compartments, by the matrix exponential."""
    times = np.linspace(0.25, 12, n)
    flows = np.zeros((4, 3, 3))
    for rate, (source, target) in enumerate([(0, 1), (1, 2), (2, 1), (1, None)]):
        flows[rate, source, source] = -1
        if target is not None:
            flows[rate, target, source] = 1
    path = linalg.expm(np.tensordot([2, 0.5, 0.3, 0.4], flows, 1) * times[:, None, None])
    y = np.random.default_rng(8).lognormal(np.log(path[:, 1:, 0]), 0.1)
    with pm.Model() as model:
        rates = pm.LogNormal("rates", np.log([2, 0.5, 0.5, 0.5]), 0.5)
        path = pt.linalg.expm(pt.tensordot(rates, flows, 1) * times[:, None, None])
        pm.LogNormal("y", pt.log(path[:, 1:, 0]), pm.HalfNormal("sigma"), observed=y)
    return model


def kalman(n=200, k=3, m=2):
    """A Kalman filter written by hand, with k states and m series."""
    rng = np.random.default_rng(9)
    loadings, state, y = rng.normal(size=(m, k)), np.zeros(k), np.zeros((n, m))
    for t in range(n):
        state = rng.normal(np.linspace(0.9, 0.3, k) * state, 0.5)
        y[t] = rng.normal(loadings @ state, 0.5)

    def update(seen, mean, cov, forward, drift, noise):
        surprise, spread = seen - loadings @ mean, loadings @ cov @ loadings.T + noise
        gain = pt.linalg.solve(spread, loadings @ cov).T
        fit = surprise @ pt.linalg.solve(spread, surprise) + pt.log(pt.linalg.det(spread))
        mean, cov = mean + gain @ surprise, cov - gain @ loadings @ cov
        return forward @ mean, forward @ cov @ forward.T + drift, -fit / 2

    with pm.Model() as model:
        forward = pt.diag(pm.Uniform("phi", 0, 1, shape=k))
        drift = pm.HalfNormal("q") ** 2 * np.eye(k)
        given = [forward, drift, pt.diag(pm.HalfNormal("r", shape=m) ** 2)]
        start = [pt.zeros(k), pt.linalg.solve_discrete_lyapunov(forward, drift), None]
        steps = pytensor.scan(update, pt.as_tensor(y), start, given, return_updates=False)
        pm.Potential("y", steps[-1].sum())
    return model


def sparse_regression(n=5000, p=30, dense=False):
    """A Normal regression whose design is mostly zeros."""
    rng = np.random.default_rng(10)
    design = sparse.csr_matrix(rng.normal(size=(n, p)) * (rng.random((n, p)) < 0.1))
    y = rng.normal(design @ rng.normal(size=p))
    with pm.Model() as model:
        b = pm.Normal("b", shape=p)
        mean = design.toarray() @ b if dense else pytensor.sparse.dot(design, b[:, None])[:, 0]
        pm.Normal("y", pm.Normal("a") + mean, pm.HalfNormal("sigma"), observed=y)
    return model


def walk(n=1000, centred=False):
    """A drifting level under Normal noise."""
    rng = np.random.default_rng(13)
    y = rng.normal(np.cumsum(rng.normal(0, 0.3, n)), 0.5)
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        if centred:
            level = pm.GaussianRandomWalk("level", 0, s, init_dist=pm.Normal.dist(0, 3), shape=n)
        else:
            level = pm.Normal("start", 0, 3) + pt.cumsum(s * pm.Normal("steps", shape=n))
        pm.Normal("y", level, pm.HalfNormal("sigma"), observed=y)
    return model


def smooth_trend(n=600, centred=False):
    """Counts about a walk whose slope is a walk."""
    y = np.random.default_rng(14).poisson(np.exp(2 + np.sin(np.arange(n) / 60)))
    with pm.Model() as model:
        s = pm.HalfNormal("s", 0.01)
        if centred:
            trend = pm.Normal("trend", 0, 10, shape=n)
            pm.Potential("smooth", pm.logp(pm.Normal.dist(0, s), pt.diff(trend, 2)))
        else:
            slope = pm.Normal("slope", 0, 0.1) + pt.cumsum(s * pm.Normal("steps", shape=n))
            trend = pm.Normal("start", 0, 3) + pt.cumsum(slope)
        pm.Poisson("y", pt.exp(trend), observed=y)
    return model


def _regimes(n):
    """The data, and the parameters that all forms of the hidden Markov chain share."""
    rng = np.random.default_rng(11)
    z = np.zeros(n, int)
    for t in range(1, n):
        z[t] = z[t - 1] ^ (rng.random() < [0.02, 0.04][z[t - 1]])
    y = rng.normal(np.array([0.1, -0.2])[z], np.array([0.7, 1.6])[z])
    moves = pm.Dirichlet("P", np.array([[10.0, 1], [1, 10]]))
    ordered = pm.Normal("log_sigma", shape=2, transform=transforms.ordered, initval=[-1, 1])
    return y, moves, pm.Normal("mu", shape=2), pt.exp(ordered)


def hmm(n=1000):
    """Two persistent regimes of volatility, tied together by a potential."""
    with pm.Model() as model:
        y, moves, mu, sigma = _regimes(n)
        z = pm.Categorical("z", [0.5, 0.5], shape=n)
        pm.Potential("chain", pt.log(moves[z[:-1], z[1:]]))
        pm.Normal("y", mu[z], sigma[z], observed=y)
    return model


def hmm_scan(n=1000):
    """The same, as a distribution that draws each state from the last in a scan."""

    def path(first, moves, size):
        def advance(rng, last, moves):
            return pm.Categorical.dist(moves[last], rng=rng).owner.outputs

        start = [pytensor.shared(np.random.default_rng()), first]
        return pytensor.scan(advance, None, start, moves, n, return_updates=False)[1]

    with pm.Model() as model:
        y, moves, mu, sigma = _regimes(n)
        z = pm.CustomDist("z", pm.Categorical("first", [0.5, 0.5]), moves, dist=path, dtype="int64")
        pm.Normal("y", mu[z], sigma[z], observed=y)
    return model


def hmm_by_hand(n=1000):
    """The same, summed out by the forward algorithm."""

    def forward(fit, known, moves):
        return fit + pt.logsumexp(known[:, None] + moves, axis=0)

    with pm.Model() as model:
        y, moves, mu, sigma = _regimes(n)
        fits = pm.logp(pm.Normal.dist(mu, sigma), y[:, None])
        path = pytensor.scan(forward, fits[1:], fits[0], pt.log(moves), return_updates=False)
        pm.Potential("y", pt.logsumexp(path[-1]))
    return model


def hmm_extras(n=1000):
    """The same, by pymc-extras' `DiscreteMarkovChain`."""
    from pymc_extras import DiscreteMarkovChain

    with pm.Model() as model:
        y, moves, mu, sigma = _regimes(n)
        z = DiscreteMarkovChain("z", P=moves, init_dist=pm.Categorical.dist([0.5, 0.5]), shape=n)
        pm.Normal("y", mu[z], sigma[z], observed=y)
    return model


def arma(n=200):
    """ARMA(2, 1), by pymc-extras' Kalman filter."""
    import pandas as pd
    from pymc_extras.statespace import BayesianSARIMAX

    shocks = np.random.default_rng(12).normal(size=n)
    y = pd.DataFrame(signal.lfilter([1, 0.4], [1, -0.6, 0.2], shocks), columns=["y"])
    process = BayesianSARIMAX(order=(2, 0, 1), verbose=False)
    with pm.Model(coords=process.coords) as model:
        pm.Gamma("sigma_state", 2, 2)
        for name in ("ar_params", "ma_params"):
            pm.Normal(name, 0, 0.3, dims=process.param_dims[name])
        process.build_statespace_graph(y.set_index(pd.date_range("2000", periods=n, freq="MS")))
    return model


def five_clusters(n=600):
    """Ordered components. A chain often ends in a minor mode."""
    rng = np.random.default_rng(0)
    labels = rng.choice(5, n, p=[0.3, 0.25, 0.2, 0.15, 0.1])
    y = rng.normal(np.array([-6, -2, 1, 5, 12])[labels], np.array([1, 0.6, 0.7, 1.2, 0.8])[labels])
    with pm.Model() as model:
        in_order = {
            "transform": pm.distributions.transforms.ordered,
            "initval": np.arange(-4, 5, 2),
        }
        centres = pm.Normal("centres", 0, 10, shape=5, **in_order)
        weights, widths = pm.Dirichlet("weights", np.ones(5)), pm.HalfNormal("widths", 3, shape=5)
        pm.NormalMixture("y", weights, centres, widths, observed=y)
    return model


def factors(n=250, d=10, k=3):
    """A positive diagonal leaves a minor mode for each factor whose other loadings change sign."""
    truth = np.tril(np.random.default_rng(0).normal(0, 0.8, (d, k)), -1) + np.eye(d, k)
    rng = np.random.default_rng(0)
    y = rng.normal(size=(n, k)) @ truth.T + rng.normal(0, 0.5, (n, d))
    below = np.tril_indices(d, -1, k)
    with pm.Model() as model:
        loadings = pt.zeros((d, k))[below].set(pm.Normal("below", shape=below[0].size))
        loadings += np.eye(d, k) * pm.HalfNormal("diagonal", shape=k)
        mean = pm.Normal("scores", shape=(n, k)) @ loadings.T
        pm.Normal("y", mean, pm.HalfNormal("noise", shape=d), observed=y)
    return model


def sinusoid(n=80):
    """Its frequency is unknown, and most values lie in the basin of a minor mode."""
    t = np.sort(np.random.default_rng(0).uniform(0, 60, n))
    y = np.random.default_rng(1).normal(np.sin(2 * np.pi * t / 3.7 + 1), 0.7)
    with pm.Model() as model:
        angle, a = 2 * np.pi * pm.Uniform("frequency", 0.02, 1) * t, pm.Normal("a", shape=2)
        mean = pm.Normal("level") + a[0] * pt.sin(angle) + a[1] * pt.cos(angle)
        pm.Normal("y", mean, pm.HalfNormal("noise", 2), observed=y)
    return model
