"""The steady density as users see it: jointly, by its marginals, and by ⟨w|v⟩."""

from collections.abc import Mapping

import numpy as np

from bifkit.neurons.fokker_planck_2d.adaptation_grid import Stencils
from bifkit.neurons.fokker_planck_2d.elements import Mesh
from bifkit.neurons.fokker_planck_2d.grid_builder import GridBuilder, RefinementLevel, Setting
from bifkit.neurons.fokker_planck_2d.resolution import Resolution
from bifkit.neurons.fokker_planck_2d.response import SteadyDensity
from bifkit.numerics.arrays import Array, Profile

SKETCH, PICTURE = (
    RefinementLevel(Stencils, 32),
    RefinementLevel(Stencils, 64),
)  # rows that find the joint density, and that show it
POINTS_IN_A_CELL = 32  # so that the trapezoid rule finds the mass to about 1e-4
SPARSE = 1e-4  # of a uniform density; ⟨w|v⟩ is a quotient of errors where there is less


def steady_profiles(resolution: Resolution, steady: SteadyDensity) -> Mapping[str, Profile]:
    """The grid that serves the rate is too coarse for pictures, so the density is solved for twice more."""
    laid, check, span = resolution.builder.setting, resolution.check, steady.neuron.span
    builder = GridBuilder(Setting.of(steady, laid.fast, may_shear=bool(laid.ridge)), with_layers=True)
    setting = builder.setting

    sharp = setting.solve(builder.grid(check.rung, check.fineness, order=6))
    z = _points(sharp.grid.mesh)
    axis = {"v": steady.neuron.v_reset + span * z}
    rows = sharp.grid.mesh.sample(sharp.density, z)
    rows[-1] = 0.0
    marginal = np.maximum(rows.sum(axis=1), 0.0)
    if not steady.neuron.adapts:
        return {"density": Profile(marginal / span, axis)}
    moment = sharp.grid.mesh.sample((sharp.density * sharp.grid.offsets).sum(axis=2), z)
    conditional = setting.w + quotient(moment, marginal, SPARSE)
    if np.isfinite(conditional[-2]):
        conditional[-1] = sharp.leaving

    builder = GridBuilder(Setting.of(steady, laid.fast), with_layers=True).fitted(SKETCH, may_shear=False)
    broad = builder.setting.solve(builder.grid(PICTURE, check.fineness))
    w = {"w": broad.w + broad.grid.rows.offsets}
    # Interpolation leaves ripples of either sign beside any feature that is narrower than a row.
    masses = np.maximum(broad.masses, 0.0)
    joint = np.maximum(broad.grid.mesh.sample(broad.density, z), 0.0)
    joint *= (marginal / np.maximum(joint.sum(axis=1), 1e-300))[:, None]
    widths = np.gradient(w["w"])
    widths[[0, -1]] /= 2
    return {
        "density": Profile(marginal / span, axis),
        "w_density": Profile(masses / masses.sum() / widths, w),
        "joint": Profile(joint / widths / span, axis | w),
        "conditional": Profile(conditional, axis),
    }


def quotient(moment: Array, density: Array, sparse: float) -> Array:
    """A conditional mean, and nan where there are too few neurons."""
    mean: Array = np.divide(moment, density, out=np.full_like(moment, np.nan), where=density > sparse)
    return mean


def _points(mesh: Mesh) -> Array:
    shares = np.arange(POINTS_IN_A_CELL) / POINTS_IN_A_CELL
    return np.append(mesh.edges[:-1, None] + mesh.widths[:, None] * shares, 1.0)
