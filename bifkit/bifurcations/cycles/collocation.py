"""The collocation equations of a cycle at one point of a curve."""

import math

import numpy as np

from bifkit.bifurcations.cycles.basis import GAUSS
from bifkit.bifurcations.cycles.frame import Frame
from bifkit.bifurcations.cycles.orbit import windows
from bifkit.bifurcations.cycles.periodic import Numbers, solve_periodic
from bifkit.errors import Undefined
from bifkit.models.arrays import Array
from bifkit.models.equations import Flow


class ScaledFlow:
    """The model at fixed parameters, in the units of a frame."""

    def __init__(self, flow: Flow, frame: Frame, values: Array) -> None:
        self.flow, self.frame, self.values = flow, frame, values

    def __call__(self, states: Array) -> tuple[Array, Array, Array]:
        """f, ∂f/∂y and ∂f/∂p at many states."""
        sizes, n = self.frame.sizes, states.shape[1]
        velocities, jacobians = self.flow.batch(states * sizes, self.values)
        return (
            velocities / sizes,
            jacobians[:, :, :n] * self.frame.ratios,
            jacobians[:, :, n:] / sizes[:, None],
        )


class Collocation:
    """y′ = step · f(y) at the Gauss points, the gauge, periodicity, and intervals that add up to T."""

    modes: tuple[Numbers, Numbers]  # on a curve of bifurcations: the critical solution and its adjoint

    def __init__(self, flow: Flow, frame: Frame, u: Array) -> None:
        self.frame, self.u = frame, u
        values, stretches, tail = frame.values(u), u[frame.stretches], u[frame.tail :]
        if not abs(tail[0]) < 500:
            raise Undefined("the period is out of range")
        self.field = ScaledFlow(flow, frame, tail[1 : 1 + len(flow.free)])
        pieces, n = values.take(windows(frame.count), axis=0), values.shape[1]
        self.states = (GAUSS.value @ pieces).reshape(-1, n)
        self.velocities, self.jacobians, self.sensitivities = self.field(self.states)
        shares = frame.shares * np.exp(stretches[:-1])
        self.steps, total = math.exp(tail[0]) * shares, shares.sum()

        self._loads = np.zeros((self.states.size + frame.count, len(tail)))
        loads = self._loads[: self.states.size].reshape(-1, n, len(tail))
        loads[:, :, 0], loads[:, :, 1 : 1 + len(flow.free)] = self.velocities, self.sensitivities
        loads.reshape(frame.count, -1)[:] *= self.steps[:, None]
        drift, self._gauge, self._loads[self.states.size :, 0] = frame.gauge(pieces, stretches, tail[0])
        self.residual = np.concatenate(
            (
                (GAUSS.slope @ pieces).ravel() - self._loads[: self.states.size, 0],
                drift,
                values[-1] - values[0],
                (stretches[-1] - stretches[0], total - 1),
            )
        )
        if not math.isfinite(self.residual.sum()):
            raise Undefined("the orbit leaves the model's domain")
        self._rows = np.zeros((1, len(u)))
        self._rows[0, frame.stretches.start : frame.tail - 1] = shares

    def impose(self, residuals: Array, gradients: Array) -> None:
        """Append further equations."""
        self.residual = np.concatenate((self.residual, residuals))
        self._rows = np.concatenate((self._rows, gradients))

    def solve(self, row: Array, right: Array) -> Array:
        rows = np.concatenate((self._rows, row[None]))
        return solve_periodic(self.jacobians, self.steps, self._loads, rows, right, gauge=self._gauge)
