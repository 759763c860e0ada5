"""The ellipse, on which the ODE reduces to a pendulum-like system in two variables."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from pymc_hug.core import checks
from pymc_hug.core.arrays import Array
from pymc_hug.manifold.constraint import Constraint


@dataclass(frozen=True)
class Ellipse:
    """The level set f = -1 of f(x) = -a x₁² - b x₂², travelled with ‖v‖ = `speed`.

    A state is an `angle` φ, with x = (cos φ / √a, sin φ / √b), and a `momentum` p, the
    anticlockwise tangent component of v.
    """

    a: float
    b: float
    speed: float = 1.0

    def __post_init__(self) -> None:
        for name in ("a", "b", "speed"):
            object.__setattr__(self, name, checks.number(name, getattr(self, name), 0))

    @property
    def constraint(self) -> Constraint:
        """f with its exact derivatives."""
        weights = -np.array([self.a, self.b])
        return Constraint(
            lambda x: weights @ x**2, lambda x: 2 * weights * x, lambda _, w: 2 * weights * w
        )

    def position(self, angle: ArrayLike) -> Array:
        """x at each angle, along the last axis.

        Returns
        -------
        ndarray
            Of the shape of the angles, with a last axis of two.
        """
        angle = checks.finite_array("angle", angle)
        return np.stack([np.cos(angle) / self.a**0.5, np.sin(angle) / self.b**0.5], axis=-1)

    def velocity(self, angle: float, momentum: float) -> Array:
        """The v of a state, with its normal part pointing outwards.

        Returns
        -------
        ndarray
            The two components of v.
        """
        angle, momentum = self._state(angle, momentum)
        normal = self.position(angle) * (self.a, self.b) / np.sqrt(self._mu(angle))
        return momentum * normal[::-1] * (-1, 1) + math.sqrt(self.speed**2 - momentum**2) * normal

    def field(self, angle: ArrayLike, momentum: ArrayLike) -> tuple[Array, Array]:
        """The rates of change of φ and p.

        Returns
        -------
        tuple of ndarray
            dφ/dt and dp/dt.
        """
        angle, p = checks.finite_array("angle", angle), checks.finite_array("momentum", momentum)
        mu = self._mu(angle)
        rate = np.sqrt(self.a * self.b / mu)
        force = 0.5 * (self.a - self.b) * np.sin(2 * angle) * (self.speed**2 - p**2) / mu
        return rate * p, rate * force

    def solve(self, angle: float, momentum: float, t: ArrayLike) -> tuple[Array, Array]:
        """φ and p at the increasing times `t`, from this state at time zero.

        Returns
        -------
        tuple of ndarray
            φ and p, each as long as `t`.
        """
        t = checks.vector("t", t)
        if t.size == 0 or t[0] < 0 or t[-1] <= 0 or (np.diff(t) <= 0).any():
            raise ValueError("t must increase from zero or later to a positive time.")
        start = self._state(angle, momentum)
        atol = 1e-13 * np.array([1.0, self.speed])
        result = solve_ivp(
            lambda _, y: self.field(*y), (0, t[-1]), start, "DOP853", t, rtol=1e-13, atol=atol
        )
        if not result.success:
            raise RuntimeError(f"The ODE solver failed: {result.message}")
        return result.y[0], result.y[1]

    def equilibria(self) -> dict[str, Array]:
        """The angles in [0, 2π) of the ``"centres"`` and ``"saddles"``, which have p = 0.

        Returns
        -------
        dict
            An array of angles under each of the two names.
        """
        if self.a == self.b:
            raise ValueError("On a circle (a = b) every state with p = 0 is an equilibrium.")
        centres = self._centre + np.array([0, np.pi])
        return {"centres": centres, "saddles": np.sort((centres + np.pi / 2) % (2 * np.pi))}

    def separatrix(self, angle: ArrayLike) -> Array:
        """The |p| above which a state at each angle rotates.

        Returns
        -------
        ndarray
            Of the shape of the angles.
        """
        ratio = self._mu(checks.finite_array("angle", angle)) / max(self.a, self.b)
        return self.speed * np.sqrt(np.maximum(1 - ratio, 0))

    def motion(self, angle: float, momentum: float) -> str:
        """``"rotation"``, ``"libration"`` (it folds back) or, within rounding, ``"separatrix"``.

        Returns
        -------
        str
            One of those three words.
        """
        angle, momentum = self._state(angle, momentum)
        excess = (momentum**2 - self.separatrix(angle) ** 2) / self.speed**2
        return "separatrix" if abs(excess) < 1e-14 else "rotation" if excess > 0 else "libration"

    def turning_angles(self, angle: float, momentum: float) -> tuple[float, float]:
        """The two angles between which a librating state swings.

        Returns
        -------
        tuple of float
            The two angles, in radians.
        """
        if (motion := self.motion(angle, momentum)) != "libration":
            raise ValueError(f"Only a libration turns back, and this state is on a {motion}.")
        least, most = sorted((self.a, self.b))
        turning_mu = self._mu(angle) / (1 - (momentum / self.speed) ** 2)
        swing = math.asin(math.sqrt(max(0.0, float(turning_mu - least)) / (most - least)))
        centre = self._centre + math.pi * round((angle - self._centre) / math.pi)
        return centre - swing, centre + swing

    @property
    def _centre(self) -> float:
        return 0.0 if self.a < self.b else math.pi / 2

    def _mu(self, angle: Array | float) -> Array:
        return self.a * np.cos(angle) ** 2 + self.b * np.sin(angle) ** 2

    def _state(self, angle: float, momentum: float) -> tuple[float, float]:
        if abs(checks.number("momentum", momentum)) > self.speed:
            raise ValueError(f"momentum {momentum:g} cannot exceed the speed, {self.speed:g}.")
        return checks.number("angle", angle), float(momentum)
