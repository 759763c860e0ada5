"""Finite differences: in place of a derivative that is missing, and to check one that is not.

No unit of length is assumed. Each step is found from how f itself changes.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from pymc_hug.core.arrays import Array

Function = Callable[[Array], Array]

# A step's share of the length over which f changes. With a fourth-order stencil it leaves
# about twelve digits of a first derivative, and eight of a second.
STEP = 2.0**-12
_RUNG = 4.0  # the ratio of neighbouring steps in a search
_MOST_RUNGS = 160
_EPSILON = 2.0**-52
_SMOOTH = 4 * STEP**2  # third differences over first ones, at a good step


def choose_steps(function: Function, x: Array, guess: Array | None = None) -> Array:
    """A good step for each coordinate. The search is shorter from a good `guess`."""
    centre = function(x)
    if guess is None:
        guess = 0.7 * STEP * np.where(x != 0, np.abs(x), np.abs(x).max() or 1.0)
    axes = (np.eye(1, x.size, i)[0] for i in range(x.size))
    steps = np.array(
        [_search(function, x, centre, *pair) for pair in zip(axes, guess, strict=True)]
    )
    # A coordinate that f ignores here must not set the length of a probe.
    return np.where(steps > 0, steps, steps.max() or guess)


def common_step(function: Function, x: Array) -> Array:
    """One step for all coordinates, at the cost of one search."""
    guess = 0.7 * STEP * (np.abs(x).max() or 1.0)
    return np.full(x.size, _search(function, x, function(x), probe(x), guess) or guess)


def _judge(function: Function, x: Array, centre: Array, step: Array) -> tuple[float, float]:
    """The roughness of f over this step, and the rounding in it, as shares of its change."""
    try:
        with np.errstate(all="ignore"):
            a, b, c, d = (function(x + k * step) - centre for k in (-2, -1, 1, 2))
    except Exception:  # The step left the domain, which f may report in any way.
        return np.inf, 0.0
    change = np.abs(b) + np.abs(c)
    rough = np.abs(d - a - 2 * (c - b)) + np.abs(a + d - 4 * (b + c))
    if not (moving := change > 0).any():
        return 0.0, np.inf
    rounding = _EPSILON * (np.abs(centre)[moving] / change[moving]).min()
    rounding = max(rounding, np.spacing(np.abs(x @ np.sign(step))) / np.abs(step).sum() * STEP)
    # Rounding makes a constraint that hardly changes look rough.
    rough = np.maximum(rough - 32 * _EPSILON * np.abs(centre), 0.0)
    return float((rough[moving] / change[moving]).max()), float(rounding)


def _search(function: Function, x: Array, centre: Array, direction: Array, guess: float) -> float:
    """A step over which f is smooth, and changes by far more than rounding; zero if it is flat."""
    seen: dict[int, tuple[float, float]] = {}

    def judge(rung: int) -> tuple[float, float]:
        if rung not in seen:
            step = (x + guess * _RUNG**rung * direction) - x
            seen[rung] = _judge(function, x, centre, step)
        return seen[rung]

    # Roughness may mean a step too long, or one so short that it sees noise: look both ways.
    outwards = (sign * k for k in range(_MOST_RUNGS // 4) for sign in (-1, 1))
    rung = next((k for k in outwards if judge(k)[0] <= _SMOOTH and judge(k)[1] < 1e-6), None)
    if rung is None:  # f has a kink, a flat spot, or fewer digits than float64.
        errors = {k: (1 if k else 0.5) * sum(pair) for k, pair in seen.items()}
        best = min(errors, key=errors.__getitem__)
        return guess * _RUNG**best if errors[best] < 1e-2 or np.isfinite(errors[0]) else 0.0
    # Terms that cancel inside f hide its rounding, so grow for as long as it stays smooth, unless
    # f is so like a polynomial that no step would end that.
    while rung < _MOST_RUNGS and (judge(rung)[1] > _EPSILON / STEP or judge(rung)[0] > 1e-12):
        if judge(rung + 1)[0] > _SMOOTH:
            break
        rung += 1
    return guess * _RUNG**rung


def _stencil(function: Function, x: Array, step: Array) -> Array:
    near, far = (function(x + k * step) - function(x - k * step) for k in (1, 2))
    return (8 * near - far) / 12


def derivative(function: Function, x: Array, direction: Array, steps: Array) -> Array:
    """The derivative of `function` at `x` along `direction`."""
    h = 1 / (np.max(np.abs(direction) / steps) or 1.0)
    return _stencil(function, x, h * direction) / h


def jacobian(function: Callable[[Array], ArrayLike], x: Array, steps: Array) -> Array:
    """The same along each axis. `function` may return a scalar, or the same array each time."""
    exact = (x + steps) - x
    values = []
    for i, h in enumerate(exact.tolist()):
        for k in (1, -1, 2, -2):
            point = x.copy()
            point[i] += k * h
            values.append(np.array(function(point)))
    table = np.array(values) + np.float64(0)
    a, b, c, d = table.reshape(x.size, 4, -1).transpose(1, 2, 0)
    with np.errstate(invalid="ignore"):
        return np.ascontiguousarray((8 * (a - b) - (c - d)) / 12 / exact)


def probe(x: Array) -> Array:
    """A fixed direction with no special relation to any function."""
    return np.random.default_rng(0).standard_normal(x.size)


def contradicts(
    function: Function, x: Array, direction: Array, claimed: Array, tolerance: Array
) -> bool:
    """Whether no step size bears out some entry of a `claimed` derivative along `direction`."""
    unconfirmed = np.ones(claimed.shape, bool)
    tried = False
    for h in (1e-4, 1e-5, 1e-6, 1e-3, 1e-2, 1e-7, 1e-8, 1e-9, 1e-10, 1e-12):
        try:
            with np.errstate(all="ignore"):
                ahead, behind = function(x + h * direction), function(x - h * direction)
        except Exception:  # as above
            continue
        rounding = 4e-16 * np.abs(ahead) / h if h > 1e-7 else 0.0
        unconfirmed &= np.abs((ahead - behind) / (2 * h) - claimed) > tolerance + rounding
        tried = True
        if not unconfirmed.any():
            return False
    return tried
