"""Analyses that applied users bring, as their authors would write them. The data are simulated."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.random import default_rng
from pymc.distributions import transforms
from scipy import integrate, signal, special


def gp_marginal(n=300):
    """A Gaussian process under Normal noise."""
    x = np.sort(default_rng(0).uniform(0, 10, n))
    y = default_rng(0).normal(np.sin(x) + 0.3 * np.sin(3.1 * x), 0.3)
    with pm.Model() as model:
        kernel = pm.HalfNormal("eta", 2) ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("ell", 2, 1))
        process = pm.gp.Marginal(cov_func=kernel)
        process.marginal_likelihood("y", x[:, None], y, pm.HalfNormal("sigma"))
    return model


def _predictor(design, group, spread):
    effect = pm.Normal("effect", 0, pm.HalfNormal("tau"), shape=len(set(group)))
    slopes = pm.Normal("slopes", shape=design.shape[1])
    return pm.Normal("level", 0, spread) + design @ slopes + effect[group]


def survival_gamma(n=800):
    """Censored Gamma times in 25 groups."""
    fixed, rng, group = default_rng(0), default_rng(0), np.arange(n) % 25
    design, limit = fixed.normal(size=(n, 4)), fixed.uniform(1, 12, n)
    mean = np.exp(1.5 + design @ [0.4, -0.3, 0, 0.2] + rng.normal(0, 0.3, 25)[group])
    y = np.minimum(limit, mean * rng.weibull(1.5, n))
    with pm.Model() as model:
        shape = pm.Gamma("shape", 2, 1)
        times = pm.Gamma.dist(shape, shape / pt.exp(_predictor(design, group, 3)))
        pm.Censored("y", times, lower=None, upper=limit, observed=y)
    return model


def hurdle(n=3000):
    """Overdispersed counts behind a hurdle."""
    rng, design, group = default_rng(0), default_rng(0).normal(size=(n, 5)), np.arange(n) % 40
    mean = np.exp(1 + design @ [0.3, -0.2, 0, 0.1, 0.4] + rng.normal(0, 0.4, 40)[group])
    y = rng.negative_binomial(2, 2 / (2 + mean))
    y *= rng.binomial(1, special.expit(0.5 + design[:, 0]))
    with pm.Model() as model:
        mu = pt.exp(_predictor(design, group, 2))
        psi = pt.sigmoid(pm.Normal("a0", 0, 1.5) + design @ pm.Normal("b0", shape=5))
        pm.HurdleNegativeBinomial("y", psi, mu, pm.Gamma("alpha", 2, 0.5), observed=y)
    return model


def ode_pm():
    """An epidemic, solved by `pm.ode`."""

    def rates(y, t, p):
        return [-p[0] * y[0] * y[1], p[0] * y[0] * y[1] - p[1] * y[1]]

    times, start = np.arange(0, 5.01, 0.25), [0.99, 0.01]
    truth = integrate.odeint(rates, start, times, ([4, 1],), rtol=1e-9)
    y = default_rng(0).lognormal(np.log(truth[1:]), [0.2, 0.3])
    solve = pm.ode.DifferentialEquation(rates, times[1:], n_states=2, n_theta=2, t0=0)
    with pm.Model() as model:
        noise = pm.HalfCauchy("noise", 1, shape=2)
        reproduction = pm.Truncated("R0", pm.Normal.dist(2, 3), lower=1)
        recovery = pm.LogNormal("recovery", np.log(2), 2)
        path = solve(y0=start, theta=[recovery * reproduction, recovery])
        pm.LogNormal("y", pt.log(path), noise, observed=y)
    return model


def statespace(n=200):
    """ARMA(2, 1), by pymc-extras' Kalman filter."""
    import pandas as pd
    from pymc_extras.statespace import BayesianSARIMAX

    shocks, y = default_rng(0).normal(size=n), np.zeros(n)
    y[2:] = signal.lfilter([1], [1, -0.6, 0.2], shocks[2:] + 0.4 * shocks[1:-1])
    process = BayesianSARIMAX(order=(2, 0, 1), verbose=False)
    with pm.Model(coords=process.coords) as model:
        pm.Gamma("sigma_state", 2, 2)
        for name in ("ar_params", "ma_params"):
            pm.Normal(name, 0, 0.3, dims=process.param_dims[name])
        months = pd.date_range("2000", periods=n, freq="MS")
        process.build_statespace_graph(pd.DataFrame({"y": y}, index=months))
    return model


def _regimes(n):
    """The data, and the parameters that both forms of the hidden Markov chain share."""
    rng, z = default_rng(0), np.zeros(n, int)
    for t in range(1, n):
        z[t] = z[t - 1] ^ (rng.random() < [0.02, 0.04][z[t - 1]])
    y = rng.normal(np.array([0.1, -0.2])[z], np.array([0.7, 1.6])[z])
    moves = pm.Dirichlet("P", np.array([[10.0, 1], [1, 10]]))
    in_order = transforms.Chain([transforms.log, transforms.ordered])
    sigma = pm.LogNormal("sigma", shape=2, default_transform=in_order, initval=[0.5, 2])
    return y, moves, pm.Normal("mu", shape=2), sigma


def hmm(n=1000):
    """Two persistent regimes of volatility, by pymc-extras' `DiscreteMarkovChain`."""
    from pymc_extras import DiscreteMarkovChain

    with pm.Model() as model:
        y, moves, mu, sigma = _regimes(n)
        z = DiscreteMarkovChain("z", P=moves, init_dist=pm.Categorical.dist([0.5, 0.5]), shape=n)
        pm.Normal("y", mu[z], sigma[z], observed=y)
    return model


def hmm_by_hand(n=1000):
    """The same for NUTS, summed out by the forward algorithm."""

    def forward(fit, known, moves):
        return fit + pt.logsumexp(known[:, None] + moves, axis=0)

    with pm.Model() as model:
        y, moves, mu, sigma = _regimes(n)
        fits = pm.logp(pm.Normal.dist(mu, sigma), y[:, None])
        first = fits[0] + np.log(0.5)
        path = pytensor.scan(forward, fits[1:], first, pt.log(moves), return_updates=False)
        pm.Potential("y", pt.logsumexp(path[-1]))
    return model


def gp_latent(n=200):
    """A Gaussian process under binary data."""
    x = np.linspace(0, 10, n)
    y = default_rng(0).binomial(1, special.expit(2 * np.sin(x)))
    with pm.Model() as model:
        length = pm.InverseGamma("ell", mu=1.5, sigma=0.7)
        kernel = pm.Exponential("eta", 1) ** 2 * pm.gp.cov.ExpQuad(1, length)
        pm.Bernoulli("y", logit_p=pm.gp.Latent(cov_func=kernel).prior("f", x[:, None]), observed=y)
    return model


def hsgp(n=1500):
    """A trend and a season, each in the basis of a Hilbert space, under heavy-tailed noise."""
    t = np.arange(n) / 365.25
    y = 0.5 * np.sin(1.3 * t) + 0.2 * t + 0.6 * np.sin(2 * np.pi * t) + 0.25 * np.cos(6 * np.pi * t)
    y += 0.25 * default_rng(0).standard_t(5, n)
    with pm.Model() as model:
        smooth = pm.HalfNormal("e1") ** 2 * pm.gp.cov.Matern52(1, pm.LogNormal("l1", 0, 0.7))
        trend = pm.gp.HSGP(m=[40], c=2.0, cov_func=smooth).prior("f", t[:, None])
        yearly = pm.gp.cov.Periodic(1, period=1.0, ls=pm.LogNormal("l2", 0, 0.7))
        season = pm.gp.HSGPPeriodic(m=20, scale=pm.HalfNormal("e2"), cov_func=yearly)
        mean = pm.Normal("level") + trend + season.prior("g", t[:, None])
        pm.StudentT("y", pm.Gamma("nu", 2, 0.1), mu=mean, sigma=pm.HalfNormal("noise"), observed=y)
    return model


def _drifting(n):
    rng = default_rng(0)
    drift = rng.normal(0, 0.005, n).cumsum()
    return (drift + rng.normal(0, 0.1, n)).cumsum() + rng.normal(0, 0.5, n)


def local_trend(n=1000):
    """A local linear trend, written without centring."""
    with pm.Model() as model:
        bends = pm.HalfNormal("s_slope", 0.02) * pm.Normal("z_slope", shape=n)
        slope = pm.Deterministic("slope", pt.cumsum(bends))
        steps = slope + pm.HalfNormal("s_level", 0.5) * pm.Normal("z_level", shape=n)
        level = pm.Deterministic("level", pm.Normal("start", 0, 5) + pt.cumsum(steps))
        pm.Normal("y", level, pm.HalfNormal("noise"), observed=_drifting(n))
    return model


def local_trend_by_hand(n=1000):
    """The same for NUTS, with the path integrated out by a Kalman filter."""

    def update(y, level, slope, ll, ls, ss, bend, shock, noise):
        """`ll`, `ls` and `ss` are the covariances of the level and the slope."""
        ss = ss + bend
        ll, ls, error = ll + 2 * ls + ss + shock, ls + ss, y - level - slope
        total = ll + noise
        means = level + slope + ll * error / total, slope + ls * error / total
        covariances = ll * noise / total, ls * noise / total, ss - ls**2 / total
        return *means, *covariances, -(pt.log(total) + error**2 / total) / 2

    with pm.Model() as model:
        priors = {"s_slope": 0.02, "s_level": 0.5, "noise": 1}
        variances = [pm.HalfNormal(name, scale) ** 2 for name, scale in priors.items()]
        first = [pm.Normal("start", 0, 5), *pt.zeros(4), None]
        *_, fits = pytensor.scan(update, _drifting(n), first, variances, return_updates=False)
        pm.Potential("y", fits.sum())
    return model


def sv_ar(n=2000):
    """Stochastic volatility."""
    rng = default_rng(0)
    truth = np.append(0, signal.lfilter([1], [1, -0.97], rng.normal(0, 0.2, n - 1)))
    y = np.exp((truth - 1) / 2) * rng.standard_t(10, n)
    with pm.Model() as model:
        mu, rho, sigma = pm.Normal("mu", 0, 3), pm.Beta("rho", 20, 1.5), pm.HalfNormal("s", 0.5)
        h = pm.AR("h", pt.stack([rho]), sigma, init_dist=pm.Normal.dist(), shape=n)
        pm.StudentT("y", pm.Gamma("nu", 2, 0.1), sigma=pt.exp((mu + h) / 2), observed=y)
    return model


def bym2(side=20):
    """Disease mapping on a grid."""
    n, line = side**2, np.eye(side, k=1, dtype=int) + np.eye(side, k=-1, dtype=int)
    links = np.kron(line, np.eye(side, dtype=int)) + np.kron(np.eye(side, dtype=int), line)
    covariance = np.linalg.pinv(np.diag(links.sum(1)) - links + 0.0, rcond=1e-9, hermitian=True)
    unit, fixed, rng = np.exp(np.log(np.diag(covariance)).mean()), default_rng(0), default_rng(0)
    x, expected = fixed.normal(size=n), fixed.gamma(4, 3, n)
    smooth = rng.multivariate_normal(np.zeros(n), covariance / unit, method="eigh")
    y = rng.poisson(expected * np.exp(0.2 * x + 0.4 * smooth + rng.normal(0, 0.15, n)))
    with pm.Model() as model:
        linear = np.log(expected) + pm.Normal("level") + pm.Normal("slope") * x
        share = pm.Beta("share", 0.5, 0.5)
        noise = pt.sqrt(1 - share) * pm.Normal("noise", shape=n)
        risk = pm.HalfNormal("size") * (noise + pt.sqrt(share / unit) * pm.ICAR("field", links))
        pm.Poisson("y", pt.exp(linear + risk), observed=y)
    return model


def _add_outcomes(effects, groups, n):
    rng, group, sizes = default_rng(0), np.arange(n) % groups, np.array([1, 0.5, 0.1, 0.02])
    design = np.c_[np.ones(n), default_rng(0).normal(size=(n, 3))]
    covariance = (0.5 * np.eye(4) + 0.5) * np.outer(sizes, sizes)
    truth = rng.multivariate_normal([0, 0.5, -0.5, 0], covariance, groups)
    y = rng.binomial(1, special.expit((design * truth[group]).sum(1)))
    pm.Bernoulli("y", logit_p=(design * effects[group]).sum(1), observed=y)


def lkj(groups=60, n=1200):
    """Four correlated effects, two of which are nearly absent."""
    with pm.Model() as model:
        root = pm.LKJCholeskyCov("L", n=4, eta=2, sd_dist=pm.Exponential.dist(1, shape=4))[0]
        mean = pm.Normal("mu", 0, 1.5, shape=4)
        _add_outcomes(pm.MvNormal("effects", mean, chol=root, shape=(groups, 4)), groups, n)
    return model


def lkj_by_hand(groups=60, n=1200):
    """The same for NUTS: not centred, and written in deviations and partial correlations."""
    below = np.tril_indices(4, -1)
    with pm.Model() as model:
        shapes = 3 - below[1] / 2
        partial = pt.zeros((4, 4))[below].set(2 * pm.Beta("partial", shapes, shapes) - 1)
        left = pt.exp(pt.log1p(-(partial**2)) @ np.triu(np.ones((4, 4)), 1) / 2)
        root = pm.Exponential("deviations", 1, shape=4)[:, None] * (partial + np.eye(4)) * left
        pm.Deterministic("L", root[np.tril_indices(4)])
        effects = pm.Normal("mu", 0, 1.5, shape=4) + pm.Normal("z", shape=(groups, 4)) @ root.T
        _add_outcomes(pm.Deterministic("effects", effects), groups, n)
    return model


def gmm(n=600):
    """Five ordered components. A chain often ends in a minor mode."""
    rng = default_rng(0)
    labels = rng.choice(5, n, p=[0.3, 0.25, 0.2, 0.15, 0.1])
    y = rng.normal(np.array([-6, -2, 1, 5, 12])[labels], np.array([1, 0.6, 0.7, 1.2, 0.8])[labels])
    with pm.Model() as model:
        in_order = {"transform": transforms.ordered, "initval": np.linspace(-4, 4, 5)}
        weights = pm.Dirichlet("weights", np.ones(5))
        centres = pm.Normal("centres", 0, 10, shape=5, **in_order)
        pm.NormalMixture("y", weights, centres, pm.HalfNormal("widths", 3, shape=5), observed=y)
    return model


def factor(n=250, d=10, k=3):
    """A positive diagonal leaves a minor mode for each factor whose other loadings change sign."""
    truth, rng = np.tril(default_rng(0).normal(0, 0.8, (d, k)), -1) + np.eye(d, k), default_rng(0)
    y = rng.normal(size=(n, k)) @ truth.T + rng.normal(0, 0.5, (n, d))
    below = np.tril_indices(d, -1, k)
    with pm.Model() as model:
        loadings = pt.zeros((d, k))[below].set(pm.Normal("below", shape=below[0].size))
        loadings = loadings[np.arange(k), np.arange(k)].set(pm.HalfNormal("diagonal", shape=k))
        noise = pm.HalfNormal("noise", shape=d)
        pm.Normal("y", pm.Normal("scores", shape=(n, k)) @ loadings.T, noise, observed=y)
    return model


def periodic(n=80):
    """A sinusoid of unknown frequency. Most frequencies lie in the basin of a minor mode."""
    t = np.sort(default_rng(0).uniform(0, 60, n))
    y = default_rng(1).normal(np.sin(2 * np.pi * t / 3.7 + 1), 0.7)
    with pm.Model() as model:
        level, angle = pm.Normal("level"), 2 * np.pi * pm.Uniform("frequency", 0.02, 1) * t
        a = pm.Normal("a", shape=2)
        mean = level + a[0] * pt.sin(angle) + a[1] * pt.cos(angle)
        pm.Normal("y", mean, pm.HalfNormal("noise", 2), observed=y)
    return model


def dp(n=272, k=30):
    """A truncated Dirichlet process mixture."""
    rng = default_rng(0)
    y = np.where(rng.random(n) < 0.36, rng.normal(54.6, 5.9, n), rng.normal(80, 5.9, n))
    with pm.Model() as model:
        breaks = pm.Beta("breaks", 1, pm.Gamma("alpha", 1, 1), shape=k)
        left = pt.concatenate([[1], pt.cumprod(1 - breaks)[:-1]])
        weights = pm.Deterministic("weights", breaks * left)
        tau = pm.Gamma("tau", 1, 1, shape=k) * pm.Gamma("lam", 10, 1, shape=k)
        centres = pm.Normal("centres", 0, tau=tau, shape=k)
        pm.NormalMixture("y", weights, centres, tau=tau, observed=(y - y.mean()) / y.std())
    return model


def sparse(n=150, p=1000):
    """A regularised horseshoe on 1,000 predictors."""
    design = default_rng(0).normal(size=(n, p))
    y = default_rng(1).normal(design[:, :6] @ [2, -1.5, 1, 1, -0.7, 0.5])
    with pm.Model() as model:
        noise = pm.HalfNormal("noise", 2.5)
        tau = pm.HalfStudentT("tau", 2, 6 / (p - 6) * noise / np.sqrt(n))
        local, slab = pm.HalfStudentT("local", 2, 1, shape=p), pm.InverseGamma("slab", 2, 8)
        scales = tau * local * pt.sqrt(slab / (slab + tau**2 * local**2))
        slopes = pm.Deterministic("slopes", pm.Normal("z", shape=p) * scales)
        pm.Normal("y", pm.Normal("level", 0, 5) + design @ slopes, noise, observed=y)
    return model


ANALYSES = (
    *(gp_marginal, survival_gamma, hurdle, ode_pm, statespace, hmm),
    *(gp_latent, hsgp, local_trend, sv_ar, bym2, lkj),
    *(gmm, factor, periodic, dp, sparse),
)
BY_HAND = (hmm_by_hand, local_trend_by_hand, lkj_by_hand)
