"""A model's log-density, with our own terms for the families whose concentration may be huge."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.transforms import CholeskyCovPacked
from pymc.logprob import transforms
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs

from pymc_hug.compiler.graph import graphs, ops
from pymc_hug.compiler.graph.distances import with_fixed_distances
from pymc_hug.compiler.graph.interpreter import evaluate
from pymc_hug.compiler.graph.patterns import unpadded
from pymc_hug.model import concentration
from pymc_hug.model.internals import with_graphs_changed
from pymc_hug.reparam.families import Link

_MODEST = 1e5  # A fixed concentration below this leaves PyMC's term nine digits.


class Effect(NamedTuple):
    """A variable of the Gamma's kin whose law depends on other variables.

    The `parameters` are a shape and a rate, or the shapes of a simplex with categories last.
    """

    value: Variable
    link: Link
    parameters: list[Variable]
    term: Variable


class Term(NamedTuple):
    """A term of the log-density, before it is summed.

    It holds if its `parameters` are positive and its data are `inside`.
    """

    logp: Variable
    concentrations: list[Variable]
    parameters: list[Variable]
    link: Link | None = None
    inside: Variable | None = None


class LogDensity(NamedTuple):
    """The terms of a model's log-density.

    `parents` has, for each variable, the numbers of those that its prior depends on.
    `covariances` has the numbers of those that are packed Cholesky factors.
    """

    rest: Variable
    effects: list[Effect]
    parents: list[list[int]]
    covariances: list[int]

    @property
    def total(self) -> Variable:
        return sum((effect.term for effect in self.effects), self.rest)

    def changed(
        self, change: Callable[[list[Variable]], Sequence[Variable]], more: Sequence[Variable]
    ) -> tuple["LogDensity", list[Variable]]:
        """The density and some `more` tensors, after a `change` to all of them as one graph."""
        own = (part for each in self.effects for part in (each.term, *each.parameters))
        parts = iter(change([self.rest, *more, *own]))
        rest = next(parts)
        more = [next(parts) for _ in more]
        effects = [
            each._replace(term=next(parts), parameters=[next(parts) for _ in each.parameters])
            for each in self.effects
        ]
        return self._replace(rest=rest, effects=effects), more


class Terms(NamedTuple):
    """A log-density's, by the variable or potential that each is of. They are not yet summed.

    Our own terms were chosen because the `premises`, which are about the data, held at the time.
    """

    tensors: dict[Variable, Variable]
    effects: dict[Variable, Effect]
    premises: list[Variable]


def terms_of(model: Model, variables: Sequence[Variable], apart: bool) -> Terms:
    """The terms of a model's log-density, with ours in place of those that would cancel.

    Only `variables` count as effects, or as parents. Unless `apart`, PyMC's terms are one.
    """
    model = with_graphs_changed(model, with_fixed_distances)  # before `logp` rewrites them
    own = {}
    effects = {}
    premises = []
    for rv in model.basic_RVs:
        if term := _term(model, rv):
            value = model.rvs_to_values[rv]
            positive = (each > 0 for each in term.parameters)
            logp = check_parameters(term.logp, *positive, msg=f"parameters of {rv.name} > 0")
            if term.link and value in variables and {*graph_inputs(term.parameters)} & {*variables}:
                effects[rv] = Effect(value, term.link, term.parameters, logp.sum())
            needed = [] if term.inside is None else [term.inside]
            if rv in effects or (not _is_modest(term) and hold(needed)):
                own[rv] = logp
                premises += needed
    theirs = [each for each in (*model.basic_RVs, *model.potentials) if each not in own]
    if apart and theirs:
        own |= zip(theirs, model.logp(theirs, sum=False), strict=True)
    elif theirs:
        own[theirs[0]] = model.logp(theirs)
    return Terms(own, effects, premises)


def log_density(
    model: Model, variables: Sequence[Variable], terms: Terms, more: Sequence[Variable] = ()
) -> tuple[LogDensity, list[Variable]]:
    """Stabilised together with `more` tensors."""
    effects = [effect for rv, effect in terms.effects.items() if rv in terms.tensors]
    rest = total([term for key, term in terms.tensors.items() if key not in terms.effects])
    rvs = [model.values_to_rvs.get(variable) for variable in variables]
    seen = ({*ancestors(rv.owner.inputs, model.basic_RVs)} if rv is not None else () for rv in rvs)
    parents = [[index for index, rv in enumerate(rvs) if rv in each] for each in seen]
    transforms = [model.rvs_to_transforms.get(rv) for rv in rvs]
    covariances = [i for i, each in enumerate(transforms) if isinstance(each, CholeskyCovPacked)]
    return LogDensity(rest, effects, parents, covariances).changed(graphs.stabilise, more)


def total(terms: Iterable[Variable]) -> Variable:
    sums = [pt.as_tensor(term, allow_xtensor_conversion=True).sum() for term in terms]
    return sums[0] if len(sums) == 1 else pt.add(*sums, np.float64(0))


def _is_modest(term: Term) -> bool:
    """Whether the concentrations are fixed at values for which PyMC's term is accurate."""
    if not all(isinstance(leaf, Constant) for leaf in graph_inputs(term.concentrations)):
        return False
    # A shape below one leaves mass where a transformed value rounds to the edge of its support.
    least = 1.0 if term.link else 0.0
    values = evaluate(graphs.plain(term.concentrations), {})
    return all(np.all((each >= least) & (each < _MODEST)) for each in values)


def hold(premises: Sequence[Variable]) -> bool:
    """Whether the present data make all these true. PyMC's terms know the edge of the support."""
    leaves = graph_inputs(premises)
    known = all(hasattr(v, "get_value") or isinstance(v, Constant) for v in leaves)
    return known and all(each.all() for each in evaluate(premises, {}))


def _term(model: Model, rv: Variable) -> Term | None:
    op = rv.owner.op
    transform = model.rvs_to_transforms.get(rv)
    rule, usual = _RULES.get(type(op), (None, None))
    if not rule or (transform and type(transform) is not usual):
        return None
    if usual and not transform and rv not in model.observed_RVs:
        return None
    parameters = model.replace_rvs_by_values(op.dist_params(rv.owner))
    return rule(model.rvs_to_values[rv], bool(transform), *parameters)


def _real(tensor: Variable) -> Variable:
    return tensor.astype("float64")


def _positive(
    value: Variable, transformed: bool, link: Link, shape: Variable, rate: Variable
) -> Term:
    log = value if transformed else pt.log(_real(value))
    shape = _real(shape)
    rate = _real(rate)
    logp = concentration.log_gamma(link.sign * log - pt.log(shape / rate), shape)
    if transformed:
        return Term(logp, [shape], [shape, rate], link)
    return Term(logp - log, [shape], [shape, rate], inside=(value > 0) & (value < np.inf))


def _gamma(value: Variable, transformed: bool, shape: Variable, scale: Variable) -> Term:
    node = unpadded(scale).owner  # PyMC 5 may have inverted the rate in single precision.
    inverted = node and isinstance(ops.core(node.op), ps.Reciprocal)
    rate = node.inputs[0] if inverted else 1 / _real(scale)
    return _positive(value, transformed, Link.LOG, shape, rate)


def _exponential(value: Variable, transformed: bool, scale: Variable) -> Term:
    return _gamma(value, transformed, pt.ones((), "float64"), scale)


def _inverse_gamma(value: Variable, transformed: bool, shape: Variable, scale: Variable) -> Term:
    return _positive(value, transformed, Link.MINUS_LOG, shape, scale)


def _beta(value: Variable, transformed: bool, *shapes: Variable) -> Term:
    x = _real(value)
    pair = list(map(_real, shapes))
    logs = [-pt.softplus(-x), -pt.softplus(x)] if transformed else [pt.log(x), pt.log1p(-x)]
    logp = concentration.dirichlet(*([each[..., None] for each in both] for both in (logs, pair)))
    if transformed:
        return Term(logp, pair, pair, Link.LOGIT)
    return Term(logp - sum(logs), pair, pair, inside=(value > 0) & (value < 1))


def _dirichlet(value: Variable, transformed: bool, shapes: Variable) -> Term:
    shapes = _real(shapes)
    if not transformed:
        logs = pt.log(_real(value))
        inside = (value > 0).all() & (abs(value.sum(axis=-1) - 1) < 1e-12).all()
        logp = concentration.dirichlet([logs], [shapes]) - logs.sum(axis=-1)
        return Term(logp, [shapes], [shapes], inside=inside)
    centred = pt.concatenate([value, -value.sum(axis=-1, keepdims=True)], axis=-1)
    logp = concentration.dirichlet([pt.special.log_softmax(centred, axis=-1)], [shapes])
    return Term(logp + pt.log(_real(centred.shape[-1])), [shapes], [shapes], Link.SIMPLEX)


def _student_t(value: Variable, _: bool, nu: Variable, mu: Variable, sigma: Variable) -> Term:
    nu, sigma = _real(nu), _real(sigma)
    return Term(
        concentration.student_t((value - mu) / sigma, nu) - pt.log(sigma), [nu], [nu, sigma]
    )


def _negative_binomial(value: Variable, _: bool, shape: Variable, chance: Variable) -> Term:
    mean = _mean(shape, chance)
    shape = _real(shape)
    logp = concentration.negative_binomial(_real(value), shape, mean)
    return Term(pt.switch((value >= 0) & (mean >= 0), logp, -np.inf), [shape], [shape])


def _mean(shape: Variable, chance: Variable) -> Variable:
    """The mean of a negative binomial. The `chance` that PyMC has made from it may round to one."""
    node = unpadded(chance).owner
    if node and isinstance(ops.core(node.op), ps.Sigmoid):
        return pt.exp(pt.log(_real(shape)) - node.inputs[0])
    if node and isinstance(ops.core(node.op), ps.TrueDiv):
        part, whole = map(unpadded, node.inputs)
        if whole.owner and isinstance(ops.core(whole.owner.op), ps.Add):
            terms = list(map(unpadded, whole.owner.inputs))
            if len(terms) == 2 and part in terms:
                other = _real(terms[terms[0] is part])
                return other if part is unpadded(shape) else _real(shape) * other / part
    return _real(shape) * (1 - _real(chance)) / chance


def _beta_binomial(value: Variable, _: bool, n: Variable, *shapes: Variable) -> Term:
    y = _real(value)
    n = _real(n)
    pair = list(map(_real, shapes))
    lists = ([each[..., None] for each in both] for both in ((y, n - y), pair))
    logp = concentration.dirichlet_multinomial(*lists, n)  # type: ignore[call-arg]
    return Term(pt.switch((y >= 0) & (y <= n), logp, -np.inf), pair, pair)


def _dirichlet_multinomial(value: Variable, _: bool, n: Variable, shapes: Variable) -> Term:
    logp = concentration.dirichlet_multinomial([_real(value)], [shapes := _real(shapes)], _real(n))
    allowed = (value >= 0).all(axis=-1) & pt.eq(value.sum(axis=-1), n)
    return Term(pt.switch(allowed, logp, -np.inf), [shapes], [shapes])


# For each Op: its rule, which gets the value, whether that is transformed, and the parameters;
# and the transform that the rule knows.
_RULES: dict[type, tuple[Callable[..., Term], type | None]] = {
    pm.Gamma.rv_type: (_gamma, transforms.LogTransform),
    pm.Exponential.rv_type: (_exponential, transforms.LogTransform),
    pm.InverseGamma.rv_type: (_inverse_gamma, transforms.LogTransform),
    pm.Beta.rv_type: (_beta, transforms.LogOddsTransform),
    pm.Dirichlet.rv_type: (_dirichlet, transforms.SimplexTransform),
    pm.StudentT.rv_type: (_student_t, None),
    pm.NegativeBinomial.rv_type: (_negative_binomial, None),
    pm.BetaBinomial.rv_type: (_beta_binomial, None),
    pm.DirichletMultinomial.rv_type: (_dirichlet_multinomial, None),
}
