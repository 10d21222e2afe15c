"""The densities of w and of v that belong to a pass of the ν-map."""

import math

import numpy as np

from bifkit.models.arrays import Array, Profile
from bifkit.models.expressions import differentiate, evaluate
from bifkit.populations.nu_map import dickman
from bifkit.populations.nu_map.trial import Trial
from bifkit.populations.stationary.state import density, diffusion, refined_profile, solve, voltage_mesh
from bifkit.populations.stationary.sweep import LOG_RATE, MEAN_V

MIXTURE_NODES = 96  # at one voltage the density varies faster with w than any mean does


def w_density(trial: Trial, w: Array) -> Array:
    """ρ_W. It is infinite at its end if θ < 1, and at the one w of a point mass."""
    w_jump = trial.cells.parameters["w_jump"]
    if not (w_jump and trial.theta > 0):
        return np.where(w == trial.W, math.inf, 0.0)
    x = (w - trial.W) / w_jump
    at_end = math.inf if trial.theta < 1 else math.exp(-np.euler_gamma) if trial.theta == 1 else 0.0
    return np.where(x == 0, at_end, dickman.density(trial.theta, x)) / abs(w_jump)


def v_density(trial: Trial, v: Array) -> Array:
    """The marginal density of v. Without noise it leaves out the neurons that rest at the wall."""
    cells = trial.cells
    fine = Trial(cells, trial.rate_in, MIXTURE_NODES)
    firing = solve(cells, fine.points, 0)[1][:, LOG_RATE] > -math.inf
    total = np.zeros(len(v))
    for point, weight, fires in zip(fine.points, fine.spread.weights, firing, strict=True):
        if fires and weight > 1e-14:
            total += weight * density(cells, point[None], v)
    if not diffusion(cells) and len(fine.points) > 1:
        # A neuron rests at v if its w makes the drift vanish there, and nothing stops it first.
        w = cells.F(v) + trial.drive - trial.B * v
        jets, facts = solve(
            cells, np.column_stack([trial.drive - np.nan_to_num(w), np.full(len(v), trial.B)]), 0
        )
        rests = (facts[:, LOG_RATE] == -math.inf) & np.isclose(jets[:, MEAN_V, 0, 0], v, 1e-7, 1e-7)
        slope = evaluate(differentiate(cells.F.numeric, "v"), {"v": v[rests]}) - trial.B
        total[rests] += np.nan_to_num(w_density(trial, w[rests]), posinf=0.0) * np.maximum(-slope, 0)
    return total


def profiles(trial: Trial) -> dict[str, Profile]:
    """Both densities on meshes of their own, unless they are point masses."""
    found = {}
    if diffusion(trial.cells) or trial.rate_out:
        mesh = voltage_mesh(trial.cells, trial.points[trial.spread.weights > 1e-10])
        found["density"] = refined_profile(lambda v: v_density(trial, v), mesh, 1e-5, 8)
    if len(trial.points) > 1:
        low, high = dickman.support(trial.theta)
        x = np.union1d(np.linspace(low, high, 801)[1:], [] if low else np.geomspace(1e-9, 1, 200))
        w = np.sort(trial.W + trial.cells.parameters["w_jump"] * x)
        found["w_density"] = Profile(w_density(trial, w), {"w": w})
    return found
