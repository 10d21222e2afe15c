"""Steady states, and single curves: the pieces of which a diagram is made."""

import warnings
from collections.abc import Mapping

import numpy as np

from bifkit.continuation.segment import error_from
from bifkit.equilibria.branch_set import BranchSet, EquilibriumBranches, TwoParameterCurves
from bifkit.equilibria.branching import is_branching
from bifkit.equilibria.conservation import regular_equations
from bifkit.equilibria.domain import ParameterDomain
from bifkit.equilibria.newton import newton_step
from bifkit.equilibria.search import Search, explore, explore_from
from bifkit.errors import BifkitWarning, ComputationError, InputError, unknown_name
from bifkit.models.equations import VectorField
from bifkit.models.model import Model, checked_bounds, checked_model
from bifkit.models.ranges import Bounds
from bifkit.numerics.arrays import Array
from bifkit.results.curve import CURVE_NAMES, Curve, Point
from bifkit.results.diagram import SteadyState

NO_VALUES = np.empty(0)
UNSETTLED = 0.05  # of a state: more than any mesh that has passed its checks should be off


def steady_state(model: Model, guess: Mapping[str, float] | None = None) -> SteadyState:
    """Find one steady state, with its eigenvalues.

    Parameters
    ----------
    model
        A System, or a level of a Population or a Circuit.
    guess
        Values of some variables, by name, from which Newton's method starts. By default a System starts
        from its initial values, and a population gives its state of highest rate.

    Returns
    -------
    SteadyState

    Raises
    ------
    ComputationError
        If none is found.

    Examples
    --------
    >>> switch = bk.System({"x": "p + x - x**3"}, {"p": 0}, {"x": 2})
    >>> bk.steady_state(switch, {"x": -2})
    <stable steady state of the system: x = -1>
    """
    search = _search(model)
    if guess is not None:
        state = search.from_guess(_vector(model, search, guess), NO_VALUES)
        if state is None:
            raise search.failure()
        return _described(model, search, state)
    states = search.states(NO_VALUES) or search.wide_search(NO_VALUES)
    if not states:
        raise search.failure()
    notes = [f"{len(states)} steady states coexist; steady_states gives all"] if len(states) > 1 else []
    return _described(model, search, states[0], *notes)


def steady_states(model: Model) -> tuple[SteadyState, ...]:
    """Find every steady state of a population; of a System, all that a search from many guesses reaches.

    Parameters
    ----------
    model
        A System, or a level of a Population or a Circuit.

    Returns
    -------
    tuple of SteadyState

    Examples
    --------
    >>> switch = bk.System({"x": "p + x - x**3"}, {"p": 0}, {"x": 2})
    >>> sorted(rest.stable for rest in bk.steady_states(switch))
    [False, True, True]
    """
    search = _search(model)
    states = search.states(NO_VALUES, scatter=100) or search.wide_search(NO_VALUES)
    if not states:
        raise search.failure()
    notes = [f"another steady state may exist: {search.trouble}"] if search.trouble else []
    return tuple(_described(model, search, state, *notes) for state in states)


def _search(model: Model) -> Search:
    return Search(regular_equations(checked_model(model), {}), NO_VALUES)


def _vector(model: Model, search: Search, guess: Mapping[str, float]) -> Array:
    names = model._named({name: index for index, name in enumerate(search.equations.names)})
    state = search.origin.copy()
    for name, value in guess.items():
        if name not in names:
            raise unknown_name("variable", name, names)
        if not isinstance(value, int | float | np.number) or not np.isfinite(value):
            raise InputError(f"the guess for {name} must be a finite number")
        state[names[name]] = value
    return state


def _described(model: Model, search: Search, state: Array, *notes: str) -> SteadyState:
    equations = search.equations
    polished = search.polish(state, NO_VALUES)  # the resolution may have been chosen for another state since
    state = state if polished is None else polished
    local = equations.at(state)
    try:
        checks = (finer.at(state) for finer in equations.refinements(state) or [equations])
        moves = [newton_step(check, check.residual, abs(state) + search.sizes) for check in checks]
        error = error_from(moves) + np.spacing(abs(state))
        if equations.costly and (error > UNSETTLED * (abs(state) + search.sizes)).any():
            notes += (
                "a finer mesh moves this state far, so it may be an artefact; check it with the network",
            )
    except ComputationError as reason:
        error = np.full(len(state), np.inf if local.residual.any() else 0.0)
        notes += (f"the error could not be estimated: {reason}",)
    eigenvalues = local.eigenvalues()
    if isinstance(equations, VectorField) and equations.relaxation:
        eigenvalues = np.array(equations.relaxation.own(eigenvalues.tolist()), dtype=complex)
    return SteadyState(
        model,
        dict(zip(equations.names, state.tolist(), strict=True)),
        eigenvalues,
        float(error.max()),
        dict(local.observables()),
        dict(local.profiles()),
        notes + equations.notes + model._doubts({}),
    )


def equilibria(model: Model | SteadyState | Point | Curve, bounds: Bounds) -> Curve:
    """Continue one branch of equilibria in one parameter, with its stability and its special points.

    Parameters
    ----------
    model
        A model, for the branch through its steady state; or a result, for the branch through that.
    bounds
        The free parameter with its range: ``{"I": (0, 300)}``, or ``{"b": (1e-3, 1e3, "log")}``.

    Returns
    -------
    Curve
        With the parameter, the state and ``stable`` as columns, and the folds, Hopf points and branch
        points in ``points``.

    Examples
    --------
    >>> model = bk.System({"x": "a - (b + 1)*x + x**2*y", "y": "b*x - x**2*y"}, {"a": 1, "b": 1.5})
    >>> hopf = bk.equilibria(model, {"b": (0, 4)}).points[0]
    >>> hopf.name, round(hopf.parameters["b"], 9), round(hopf.l1, 9)
    ('Hopf', 2.0, -0.5)
    """
    if isinstance(model, SteadyState | Point | Curve):
        domain, u, _ = _from_result(model, bounds, 1, ("EQ", "LP", "H", "BP", "GH", "BT", "CP", "ZH", "HH"))
    else:
        domain = ParameterDomain(model, checked_bounds(model, bounds, (1,)))
        u = explore(domain)[1]
    branches = EquilibriumBranches(domain, domain.control)
    if is_branching(domain, u):
        next(branches.switch(u), None)
    else:
        branches.through(u)
    return _only_curve(branches, "EQ")


def hopf_curve(point: Point | Curve, bounds: Bounds) -> Curve:
    """Continue a Hopf point in two parameters.

    Solves f(x, p) = 0 and g(x, p, ω) = 0, where g comes from bordering Δ(iω) (Govaerts 2000).

    Parameters
    ----------
    point
        A Hopf, Bautin, Bogdanov-Takens, zero-Hopf or double Hopf point (its higher frequency), such as one
        of ``diagram.points``; or an earlier curve, to be carried further.
    bounds
        The two free parameters, each with its range: ``{"g": (0, 4), "I": (-0.15, 0.3)}``.

    Returns
    -------
    Curve
        With the columns ``omega`` and ``l1``, and the points of codimension two in ``points``.

    Examples
    --------
    >>> model = bk.System({"x": "a - (b + 1)*x + x**2*y", "y": "b*x - x**2*y"}, {"a": 1, "b": 1.5})
    >>> hopf = bk.equilibria(model, {"b": (0, 4)}).points[0]
    >>> curve = bk.hopf_curve(hopf, {"a": (0.5, 1.5), "b": (0, 4)})
    >>> bool(abs(curve["b"] - 1 - curve["a"]**2).max() < 1e-6)
    True
    """
    domain, u, omega = _from_result(point, bounds, 2, ("H", "GH", "BT", "ZH", "HH"))
    boundaries = TwoParameterCurves(domain, domain.control)
    boundaries.hopf(u, omega or 0.0)
    return _only_curve(boundaries, "H")


def fold_curve(point: Point | Curve, bounds: Bounds) -> Curve:
    """Continue a fold in two parameters.

    Solves f(x, p) = 0 and g(x, p) = 0, where g comes from bordering the Jacobian (Govaerts 2000).

    Parameters
    ----------
    point
        A fold, a cusp, a Bogdanov-Takens or a zero-Hopf point; or an earlier curve, to be carried further.
    bounds
        The two free parameters, each with its range.

    Returns
    -------
    Curve
        With the points of codimension two in ``points``.

    Examples
    --------
    >>> model = bk.System({"x": "p + q*x - x**3"}, {"p": 0, "q": 1}, {"x": 1})
    >>> fold = bk.equilibria(model, {"p": (-1, 1)}).points[0]
    >>> [point.name for point in bk.fold_curve(fold, {"p": (-1, 1), "q": (-1, 2)}).points]
    ['cusp']
    """
    domain, u, _ = _from_result(point, bounds, 2, ("LP", "CP", "BT", "ZH"))
    boundaries = TwoParameterCurves(domain, domain.control)
    boundaries.fold(u)
    return _only_curve(boundaries, "LP")


def row_within(curve: Curve, domain: ParameterDomain) -> tuple[Array, float | None] | None:
    """u and ω at a row in the middle of a curve's part within a space; None if it has no such part."""
    if curve.kind not in ("EQ", "H", "LP") or not set(curve.free) <= set(domain.bounds):
        return None
    fixed = {name: np.full(len(curve), value) for name, value in curve.model.parameters.items()}
    table = fixed | dict(curve.columns)
    rows = np.column_stack([table[name] for name in (*domain.equations.names, *domain.bounds)])
    within = [index for index, u in enumerate(rows) if domain.holds(u)]
    if not within:
        return None
    middle = within[len(within) // 2]
    return rows[middle], float(curve.own("omega")[middle]) if curve.kind == "H" else None


def _from_result(
    result: SteadyState | Point | Curve, bounds: Bounds, count: int, kinds: tuple[str, ...]
) -> tuple[ParameterDomain, Array, float | None]:
    """The space in which a result is continued, with the start's u and ω."""
    if not isinstance(result, SteadyState | Point | Curve):
        raise InputError(f"a curve starts from a point of a diagram, not from a {type(result).__name__}")
    if ("EQ" if isinstance(result, SteadyState) else result.kind) not in kinds:
        found = (
            "steady state"
            if isinstance(result, SteadyState)
            else f"{result.name} {type(result).__name__.lower()}"
        )
        raise InputError(f"a {CURVE_NAMES[kinds[0]]} curve cannot start from a {found}")
    model = result.model.replace(**result.parameters) if isinstance(result, Point) else result.model
    domain = ParameterDomain(model, checked_bounds(model, bounds, (count,)))
    if isinstance(result, Curve):
        start = row_within(result, domain)
        if start is None:
            raise InputError(f"the bounds must free {', '.join(result.free)}, and hold a part of the curve")
        u, omega = start
    else:
        u, omega = domain.vector(result.state, model.parameters), getattr(result, "omega", None)
        if not domain.holds(u):
            raise InputError(f"the start, at {domain.place(u)}, lies outside the bounds")
    domain.equations.adapt(u)
    explore_from(domain, u)
    return domain, u, omega


def _only_curve(branch_set: BranchSet, kind: str) -> Curve:
    curves, failures = branch_set.results()[0], branch_set.failures()
    if not curves:
        raise ComputationError(
            failures[0] if failures else f"the {CURVE_NAMES[kind]} curve leaves the bounds at once"
        )
    for trouble in (*failures, *(str(end) for end in curves[0].ends if not end.finished)):
        warnings.warn(f"the {CURVE_NAMES[kind]} curve is incomplete: {trouble}", BifkitWarning, stacklevel=3)
    if getattr(branch_set.domain.equations, "relaxation", None):
        warnings.warn("; ".join(branch_set.domain.equations.notes), BifkitWarning, stacklevel=3)
    return curves[0]
