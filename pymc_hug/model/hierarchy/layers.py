"""The order in which a model's effects are mapped: each before any that its law depends on."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_hug.compiler.graph import graphs
from pymc_hug.compiler.graph.interpreter import Interpreter
from pymc_hug.core.arrays import Indices, Mask
from pymc_hug.core.target import Hierarchy
from pymc_hug.model.hierarchy.adjoints import is_quick
from pymc_hug.model.hierarchy.reading import Reading
from pymc_hug.model.hierarchy.tracing import Opaque, Tracer
from pymc_hug.model.terms import Effect, LogDensity
from pymc_hug.reparam.covariances import Covariances
from pymc_hug.reparam.families import Family, FamilyLayer, Link
from pymc_hug.reparam.polynomials import Polynomial, TooLargeError

Point = Mapping[Variable, NDArray]
Readings = dict[frozenset[Variable], Reading]  # by the effects that are left to their families


def hierarchy(
    lp: LogDensity, variables: Sequence[Variable], point: Point, fixed: Mask, readings: Readings
) -> Hierarchy:
    """Families that are scales of Normal effects come after those, and other families before.

    The coordinates that are marked `fixed` are never mapped. `readings` keeps what need not be
    done again for other data.
    """
    stops = np.cumsum([np.size(point[variable]) for variable in variables])
    places = dict(zip(variables, np.split(np.arange(fixed.size), stops[:-1]), strict=True))
    effects = (each for each in lp.effects if not fixed[places[each.value]].any())
    families = {e.value: f for e in effects if (f := _family(e, places, point, fixed.size))}
    parents = {v: {variables[i] for i in row} for v, row in zip(variables, lp.parents, strict=True)}

    def marked(chosen: set[Variable]) -> Mask:
        return np.repeat([v in chosen for v in variables], np.diff(stops, prepend=0))

    def stacked(chosen: set[Variable], above: Hierarchy | None) -> Hierarchy | None:
        for value in (v for v in families if v in chosen):  # A model lists parents first.
            above = FamilyLayer(families[value], marked(parents[value]), above)
        return above

    while True:
        if reading := readings.get(key := frozenset(families)):
            reading.refresh()
        else:
            rest = sum((each.term for each in lp.effects if each.value not in families), lp.rest)
            reading = readings[key] = Reading(rest, variables, point)
        scales = reading.scales(fixed) if families else fixed
        upper = {v for v in families if scales[places[v]].any()}
        behind = set[Variable]()
        for value in reversed(families):
            if value in upper | behind:
                upper = upper | {value}
                behind = behind | parents[value]
        lower = families.keys() - upper
        first = reading.structure(fixed | marked(lower), lower, upper, marked(upper | behind))
        # An effect that stays as it is would count as data, which would hide its parent's tails.
        covered = first.covered() | marked({*families})
        spoiled = {p for v in variables if not covered[places[v]].any() for p in parents[v]}
        if spoiled.isdisjoint(families):
            first.above, first.exact_above = stacked(upper, first.above), marked(upper)
            found = stacked(lower, first) or first
            factors = [places[variables[i]] for i in lp.covariances if variables[i].ndim == 1]
            factors = [each for each in factors if each.size > 1 and not fixed[each].any()]
            return Covariances(found, factors) if factors else found
        families = {value: each for value, each in families.items() if value not in spoiled}


def _family(effect: Effect, places: dict[Variable, Indices], point: Point, d: int) -> Family | None:
    """The family of an effect, or None if a bijector cannot compute its parameters."""
    parameters = graphs.plain(effect.parameters)
    shape = np.shape(point[effect.value])
    if not (places[effect.value].size and all(map(is_quick, parameters))):
        return None
    numbers = Interpreter(list(point), parameters).everything(*point.values())
    tracer = Tracer(d, numbers, set())
    for variable, coordinates in places.items():
        tracer.traced[variable] = Polynomial.of(
            1.0, 1 + coordinates.reshape(np.shape(point[variable]))
        )
    try:
        with np.errstate(all="ignore"):
            for node in toposort(parameters):
                tracer.visit(node)
        polynomials = [
            tracer.traced.get(each) or Polynomial.of(numbers[each]) for each in parameters
        ]
        registers = [
            tracer.scales.registers(polynomial)
            for polynomial in polynomials
            if isinstance(polynomial, Polynomial)
        ]
    except TooLargeError:
        return None
    if any(isinstance(polynomial, Opaque) for polynomial in polynomials):
        return None
    if effect.link is Link.SIMPLEX:
        width = shape[-1]
        table = np.broadcast_to(registers[0], (*shape[:-1], width + 1)).reshape(-1, width + 1)
    else:
        width = 1
        table = np.column_stack([np.broadcast_to(r, shape).ravel() for r in registers])
    return Family(
        effect.link, places[effect.value].reshape(-1, width), tracer.scales.builder, table
    )
