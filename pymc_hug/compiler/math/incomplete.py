"""The incomplete gamma and beta functions on vectors, and their derivatives in the shapes.

Each is a power times a continued fraction (DLMF 8.9.1, 8.9.2 and 8.17.22), which is taken for
whichever tail makes it converge. A derivative comes from the same recurrence on dual numbers.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from pymc_hug.compiler.llvm.emitter import Operand, Value

# Emits a call of the function that has this name, such as "log".
Library = Callable[[str, Sequence[Value]], Value]

SHAPES = (0.02, 1000.0)  # Beyond these, a tail or the power would lose more than three digits.
_FAR = 1e50  # Beyond this, the upper tail of a Gamma is zero, and its fraction would overflow.
_MOST_TURNS = 1000
_TOLERANCES = (1e-15, 1e-13)  # of a value and of a derivative


class _Dual(NamedTuple):
    """A number and its derivative, which is None where it is zero."""

    value: Value
    slope: Value | None = None

    def plus(self, other: "_Dual | Operand") -> "_Dual":
        if not isinstance(other, _Dual):
            return _Dual(self.value + other, self.slope)
        return _Dual(self.value + other.value, _sum(self.slope, other.slope))

    def times(self, other: "_Dual | Operand") -> "_Dual":
        if not isinstance(other, _Dual):
            return _Dual(self.value * other, self.slope and self.slope * other)
        parts = (self.slope and self.slope * other.value, other.slope and other.slope * self.value)
        return _Dual(self.value * other.value, _sum(*parts))


def _sum(a: Value | None, b: Value | None) -> Value | None:
    return a + b if a and b else a or b


def _either(condition: Value, a: _Dual, b: _Dual) -> _Dual:
    slope = (a.slope or b.slope) and condition.select(a.slope or 0.0, b.slope or 0.0)
    return _Dual(condition.select(a.value, b.value), slope)


Terms = Callable[[Value], list[tuple[_Dual, _Dual]]]


def _fraction(first: _Dual, terms: Terms, skipped: Value) -> _Dual:
    """first + c₁ / (b₁ + c₂ / (b₂ + ...)), where `terms(m)` has the pairs (c, b) of turn m.

    It uses Wallis's recurrence, scaled at each turn so that the last denominator is one. A lane
    keeps the value at which it converged, so it does not depend on its neighbours.
    """
    emitter = first.value.emitter
    zero = first.value.like(0.0)
    one = first.value.like(1.0)

    def flat(duals: Sequence[_Dual]) -> list[Value]:
        return [
            p for d in duals for p in ([d.value, d.slope or zero] if first.slope else [d.value])
        ]

    def duals(parts: Sequence[Value]) -> list[_Dual]:
        step = 2 if first.slope else 1
        return [_Dual(*parts[i : i + step]) for i in range(0, len(parts), step)]

    def goes_on(turn: Value, done: Value, *_: Value) -> Value:
        return (~done).any() & (turn < _MOST_TURNS)

    start = [skipped, zero, *flat([first, first, _Dual(one), _Dual(zero)])]
    with emitter.during(goes_on, start) as loop:
        done, m, *rest = loop.carried
        result, last, older, older_below = duals(rest)
        above, below = last, _Dual(one)
        for c, b in terms(m):
            above, older = b.times(above).plus(c.times(older)), above
            below, older_below = b.times(below).plus(c.times(older_below)), below
        inverse = 1.0 / below.value
        scale = _Dual(inverse, below.slope and -below.slope * inverse * inverse)
        new, older, older_below = (each.times(scale) for each in (above, older, older_below))
        moved = abs(new.value - last.value) > _TOLERANCES[0] * abs(new.value)
        if new.slope and last.slope:
            size = abs(new.slope) + abs(new.value) * (1 / SHAPES[1])
            moved = moved | (abs(new.slope - last.slope) > _TOLERANCES[1] * size)
        state = [_either(done, result, new), new, older, older_below]
        loop.carried = [done | ~moved, m + 1.0, *flat(state)]
    return duals(loop.carried[2:])[0]


def _is_moderate(shape: Value) -> Value:
    return (shape >= SHAPES[0]) & (shape <= SHAPES[1])


def _outcome(tail: Value, log_slope: Value | None, is_wanted: Value) -> Value:
    """The wanted tail, from the one that was computed; or with a `log_slope`, its derivative."""
    if not log_slope:
        return is_wanted.select(tail, 1.0 - tail)
    slope = tail.equals(0.0).select(0.0, tail * log_slope)
    return is_wanted.select(slope, -slope)


def gamma(name: str, library: Library, a: Value, x: Value) -> tuple[Value, Value]:
    """ "gammainc", "gammaincc" or "gammainc_da", and the lanes in which it is accurate."""
    usual = _is_moderate(a)
    x = (x > _FAR).select(_FAR, x)
    shape = _Dual(a, a.like(1.0) if name == "gammainc_da" else None)
    is_lower = (x < a + 1.0) | (x < 2.0)
    gap = shape.times(-1.0).plus(x + 1.0)

    def terms(m: Value) -> list[tuple[_Dual, _Dual]]:
        pairs = []
        for n, c in ((2.0 * m + 1.0, shape.plus(m).times(-x)), (2.0 * m + 2.0, _Dual(x * m + x))):
            upper = (shape.plus(-n).times(n), gap.plus(2.0 * n))
            pairs.append(
                (_either(is_lower, c, upper[0]), _either(is_lower, shape.plus(n), upper[1]))
            )
        return pairs

    fraction = _fraction(_either(is_lower, shape, gap), terms, ~(usual & (x >= 0.0)))
    a = usual.select(a, 1.0)
    log_x = library("log", [x])
    tail = library("exp", [a * log_x - x - library("gammaln", [a])]) / fraction.value
    log_slope = fraction.slope and log_x - library("psi", [a]) - fraction.slope / fraction.value
    return _outcome(tail, log_slope, ~is_lower if name == "gammaincc" else is_lower), usual


def beta(name: str, library: Library, a: Value, b: Value, x: Value) -> tuple[Value, Value]:
    """ "betainc", "betainc_da" or "betainc_db", and the lanes in which it is accurate."""
    usual = _is_moderate(a) & _is_moderate(b)
    a, b = usual.select(a, 1.0), usual.select(b, 1.0)
    shapes = [
        _Dual(value, a.like(1.0) if name == f"betainc_d{letter}" else None)
        for letter, value in (("a", a), ("b", b))
    ]
    is_lower = x * (a + b + 2.0) < a + 1.0
    p, q = _either(is_lower, *shapes), _either(is_lower, *shapes[::-1])
    near = is_lower.select(x, 1.0 - x)
    both = p.plus(q)

    def terms(m: Value) -> list[tuple[_Dual, _Dual]]:
        odd = p.plus(m).times(both.plus(m)).times(-near)
        even = q.plus(-1.0 - m).times(near * m + near)
        return [(odd, p.plus(2.0 * m + 1.0)), (even, p.plus(2.0 * m + 2.0))]

    fraction = _fraction(p, terms, ~(usual & (x >= 0.0) & (x <= 1.0)))
    logs = [library("log", [x]), library("log1p", [-x])]
    gammas = [library("gammaln", [each]) for each in (a, b, a + b)]
    power = library("exp", [a * logs[0] + b * logs[1] - (gammas[0] + gammas[1] - gammas[2])])
    log_slope = None
    if fraction.slope:
        own = "ab".index(name[-1])
        digammas = library("psi", [a + b]) - library("psi", [(a, b)[own]])
        log_slope = logs[own] + digammas - fraction.slope / fraction.value
    return _outcome(power / fraction.value, log_slope, is_lower), usual


def difference(name: str, exact: Library, *arguments: Value) -> Value:
    """A derivative in a shape, by a central difference of `exact` in the smaller tail."""
    function, _, letter = name.partition("_d")
    place = "ab".index(letter)
    shape = arguments[place]
    step = 1e-5 * (shape < 1.0).select(shape, shape.intrinsic("sqrt"))
    ends = (shape + step, shape - step)
    slopes = []
    for tail in (function, function + "c"):
        high, low = (
            exact(tail, [*arguments[:place], end, *arguments[place + 1 :]]) for end in ends
        )
        slopes.append((high, (high - low) / (ends[0] - ends[1])))
    return (slopes[0][0] < 0.5).select(slopes[0][1], -slopes[1][1])
