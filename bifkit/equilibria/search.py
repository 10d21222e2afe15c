"""Finds steady states at fixed parameters, from a rough guess or none."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from bifkit._jit import outer
from bifkit.equilibria.domain import ParameterDomain, fill_scales
from bifkit.equilibria.newton import newton, pseudo_transient
from bifkit.equilibria.sizes import natural_sizes, scale_free
from bifkit.errors import ComputationError, Undefined
from bifkit.models.equations import Equations, VectorField
from bifkit.models.invariants import Positivity, angle_variables, wrapped
from bifkit.models.trajectory import Accuracy, Termination
from bifkit.numerics.arrays import Array, Flags, Indices
from bifkit.numerics.dense import lu_factor, lu_solve

SAME = 1e-6  # states closer than this, in their natural sizes, are one
COLLAPSED = 1e-4  # of a variable's usual size: a smaller one is a bifurcation's, where the Jacobian vanishes
FAR = 1e3  # a scattered guess that ends this many sizes away has slid down an asymptote

# Shares of a range. They are not round, because models are often degenerate at round values such as zero.
ENDS = (1.13e-4, 1 - 1.07e-4)
INSIDE = (0.2113, 0.4871, 0.7649)


class Search:
    """The search for one model's steady states. It is seeded, so its results repeat."""

    def __init__(self, equations: Equations, values: Array, origin: Array | None = None) -> None:
        self.equations = equations
        self.trouble = ""  # the last reason for which the model could not be resolved
        self._random = np.random.default_rng(0)
        guesses = self._guesses(values) if origin is None else [origin]
        self.origin = np.asarray(guesses[0], dtype=float) if len(guesses) else np.zeros(len(equations.names))
        self.sizes = np.maximum(abs(self.origin), 0.01)
        if isinstance(equations, VectorField) or equations.sizes is not None:
            with np.errstate(all="ignore"):
                self.sizes = natural_sizes(equations, self.origin, values)[0]
        self.extents = self.sizes  # the largest that the variables are known to get
        self.angles = angle_variables(equations, self.origin, values)
        self.spots = [values]  # at which the signs are probed

    @cached_property
    def signs(self) -> Positivity:
        signs = Positivity.of(self.equations, self.origin, self.extents, self.spots)
        signs.positive[self.angles] = False  # one that only ever grows is no amount
        return signs

    def states(self, values: Array, hints: Iterable[Array] = (), scatter: int = 0) -> list[Array]:
        """The steady states that the model's guesses lead to, then the hints, then `scatter` random ones."""
        found: list[Array] = []
        with np.errstate(all="ignore"):
            for guess in self._guesses(values):
                self._add(found, self.from_guess(np.asarray(guess, dtype=float), values))
            if self.equations.exhaustive and found:
                return found
            for hint in hints:
                self._add(found, self.polish(hint, values))
            if scatter and isinstance(self.equations, VectorField):
                for guess in self.scattered(found or [self.origin], scatter, reachable=False):
                    state = newton(self.equations, guess, values, self.sizes, 25)
                    reach = FAR * np.max([self.extents, *map(abs, found)], axis=0)
                    if state is not None and (abs(state) < reach).all():
                        self._add(found, state if self.has_meaning(state, values) else None)
        return found

    def wide_search(self, values: Array) -> list[Array]:
        """A last and slower resort: local time steps, then zero, then guesses of many magnitudes."""
        if not isinstance(self.equations, VectorField):
            return []
        with np.errstate(all="ignore"):
            state = pseudo_transient(self.equations, self.origin, values, self.sizes, local_steps=True)
            state = newton(self.equations, 0 * self.origin, values, self.sizes) if state is None else state
            if state is not None:
                return [state]
            for attempt in range(0, 60, 13 if self.equations.sparse else 1):
                shape = len(self.origin)
                signs = (
                    self._random.choice([-1, 1], shape) if attempt % 3 == 2 else np.sign(self.origin + 1e-300)
                )
                guess = signs * self.sizes * 10 ** (self._random.uniform(-1, 1, shape) * (0.3 + attempt / 15))
                for method in (newton, pseudo_transient):
                    if (state := method(self.equations, guess, values, self.sizes)) is not None:
                        return [state]
        return []

    def polish(self, guess: Array, values: Array) -> Array | None:
        """The steady state near a good guess, at the resolution that the model chooses for it."""
        try:
            self.equations.adapt(np.concatenate((guess, values)))
            state = newton(self.equations, guess, values, self.sizes)
            if state is not None and self.equations.adapt(np.concatenate((state, values))):
                state = newton(self.equations, state, values, self.sizes)
        except ComputationError as reason:
            self.trouble = str(reason)
            return None
        return state

    def failure(self) -> ComputationError:
        """The error to raise when nothing was found."""
        reason = self.trouble or "check the model, or give initial values nearer to one"
        return ComputationError(f"no steady state was found: {reason}")

    def size_at(self, state: Array, values: Array) -> tuple[Array, Flags]:
        """`natural_sizes` at a steady state, in which rounding noise counts as zero."""
        cleaned = np.where(abs(state) > 1e3 * self.equations.accuracy * self.sizes, state, 0.0)
        if self.equations.costly and self.equations.sizes is None:
            return np.maximum(abs(cleaned), 0.01), np.zeros(len(state), dtype=bool)
        with np.errstate(all="ignore"):
            return natural_sizes(self.equations, cleaned, values)

    def from_guess(self, guess: Array, values: Array) -> Array | None:
        state = self.polish(guess, values)
        if isinstance(self.equations, VectorField) and (state is None or not self.has_meaning(state, values)):
            relaxed = pseudo_transient(self.equations, guess, values, self.sizes)
            state = state if relaxed is None else relaxed
        return state

    def _guesses(self, values: Array) -> Sequence[Array]:
        try:
            return self.equations.guesses(values)
        except ComputationError as reason:
            self.trouble = str(reason)
            return ()

    def _add(self, found: list[Array], state: Array | None) -> None:
        if state is not None:
            state = wrapped(state, self.origin, self.angles)
            close = SAME * (abs(state) + 0.01 * self.sizes)
            if not any((abs(state - known) <= close).all() for known in found):
                found.append(state)

    def scattered(self, centres: Sequence[Array], count: int, reachable: bool) -> Array:
        """Random states around the centres, one a row. If they must be `reachable`, no amount is negative."""
        attempt = np.arange(count)[:, None]
        centre = np.array(centres)[self._random.integers(len(centres), size=count)]
        noise = 1.5 * self._random.standard_normal(centre.shape)
        # All variables move together half the time, as they do between the branches of a switch.
        noise = np.where(attempt % 4 < 2, noise, noise[:, :1])
        reach = np.maximum(abs(centre), np.where(attempt % 8 < 4, self.sizes, self.extents))
        level = np.where(abs(centre) > SAME * self.sizes, centre, reach)
        states = np.where(attempt % 2, level * np.exp(noise), centre + noise * reach)
        return np.where(self.signs.positive, abs(states), states) if reachable else states

    def has_meaning(self, state: Array, values: Array) -> bool:
        """False at a pole of the model, and for an unstable state with a negative amount."""
        allowed = ((state >= 0) | (self.origin < 0)).all() or self.signs.allow(state, self.sizes)
        tiny = (state != 0) & (abs(state) < 1e-3 * SAME * self.sizes)
        if allowed and not tiny.any():
            return True
        try:  # Newton's method also converges to where y / x has no value
            local = self.equations.at(np.concatenate((np.where(tiny, 0.0, state), values)))
            return bool(allowed or local.eigenvalues()[0].real < 0)
        except Undefined:
            return False


def explore(domain: ParameterDomain) -> tuple[Search, Array]:
    """Set a space's natural sizes from steady states across it. Returns the search, and the start's u."""
    start = domain.start
    search = Search(domain.equations, start)
    spots = [start, *map(domain.at, INSIDE)]
    search.spots = [*spots[1:], *map(domain.at, ENDS)]
    found = [(values, states[0]) for values in spots if (states := search.states(values))]
    found = found or [
        (values, state) for values in map(domain.at, ENDS) for state in search.states(values)[:1]
    ]
    for values in [start, *search.spots]:
        if not found:
            found = [(values, state) for state in search.wide_search(values)]
    if not found:
        raise search.failure()
    sizes, bent = map(np.array, zip(*(search.size_at(state, values) for values, state in found), strict=True))
    usual = np.sort(sizes, axis=0)[len(sizes) // 2]
    # What happens at small values must be resolved, though at a bifurcation a size may shrink to nothing.
    least = np.where(bent, sizes, np.inf).min(axis=0).clip(COLLAPSED * usual, usual)
    # Beside a fast linear exchange, a variable must move far before the rest shows in the Jacobian.
    magnitudes = abs(np.array([search.origin, *(state for _, state in found)]))
    largest = magnitudes.max(axis=0)
    # So must the gate of a channel that is shut at rest. Its value is no noise if it is never near zero.
    real = (largest > SAME * least) | (magnitudes.min(axis=0) > 1e3 * domain.equations.accuracy * least)
    least = np.where(bent.any(axis=0) & real, np.minimum(least, 10 * largest), least)
    extents = np.maximum(sizes.max(axis=0), abs(search.origin) if bent.any() else 1.0)
    search.sizes, search.extents = least, sizes.max(axis=0) if bent.any() else usual
    values, state = found[0]
    domain.measure(least, extents, search.angles, scale_free(domain.equations, state, values))
    polished = search.polish(state, values) if bent.any() else None  # now that the sizes are known
    return search, np.concatenate((state if polished is None else polished, values))


def explore_from(domain: ParameterDomain, u: Array) -> None:
    """Set a space's natural sizes from one steady state, which may lie at a bifurcation."""
    state, values = u[: domain.size], u[domain.size :]
    # A System's initial values, at parameters that are nothing special, tell the usual sizes.
    search = Search(domain.equations, domain.at(INSIDE[1]), None if domain.model._is_general else state)
    sizes = search.size_at(state, values)[0]
    sizes = np.where(sizes < COLLAPSED * search.sizes, search.sizes, sizes)
    domain.measure(sizes, np.maximum(sizes, 1.0), search.angles, scale_free(domain.equations, state, values))


_LOST, _GOING, _ARRIVED = range(3)


@outer
def _shortest_steps(
    u: Array,
    velocities: Array,
    jacobians: Array,
    freedom: Array,
    scaling: Array,
    reach: Array,
    low: float,
    high: float,
    work: Array,
    outcomes: Indices,
) -> None:
    """Moves each row of u by a damped Newton step of least length, Jᵀ (J Jᵀ)⁻¹ f in scaled units.

    `work` has rows for the factors of J Jᵀ, their pivots and sizes, the residual and the scales.
    """
    size = velocities.shape[1]
    residual, scales = size + 2, work[size + 3]
    for k in range(len(u)):
        jacobian, worst, longest = jacobians[k], 0.0, 0.0
        fill_scales(scales, scaling, u[k])
        scales[size] *= freedom[k]
        for i in range(size):
            largest = 0.0
            for j in range(size + 1):
                jacobian[i, j] *= scales[j]
                largest = largest if abs(jacobian[i, j]) <= largest else abs(jacobian[i, j])
            for j in range(size + 1):
                jacobian[i, j] /= largest
            work[residual, i], work[size + 1, i] = velocities[k, i] / largest, 1.0
            worst = worst if abs(work[residual, i]) <= worst else abs(work[residual, i])
            for other in range(i + 1):
                product = 1e-14 if other == i else 0.0
                for j in range(size + 1):
                    product += jacobian[i, j] * jacobian[other, j]
                work[i, other] = work[other, i] = product
        outcomes[k] = _LOST
        if not lu_factor(work, work[size, :size], work[size + 1]):
            continue
        lu_solve(work, work[size, :size], work, residual)
        step = work[size]
        for j in range(size + 1):
            step[j] = 0.0
            for i in range(size):
                step[j] += jacobian[i, j] * work[residual, i]
            longest = longest if abs(step[j]) <= longest else abs(step[j])
        outcomes[k] = _ARRIVED if longest < 1e-7 and worst < 1e-6 else _GOING
        for j in range(size + 1):
            u[k, j] -= scales[j] * step[j] * (0.7 / longest if longest > 0.7 else 1.0)
            if not abs(u[k, j]) < reach[j]:
                outcomes[k] = _LOST
        u[k, size] = low if u[k, size] < low else high if u[k, size] > high else u[k, size]


@np.errstate(all="ignore")
def explore_by_runs(domain: ParameterDomain) -> Search | None:
    """Set the natural sizes from short runs, where there is no steady state. None if they all run off."""
    flow, search = domain.equations, Search(domain.equations, domain.at(INSIDE[1]))
    assert isinstance(flow, VectorField)
    search.spots = [*map(domain.at, (*INSIDE, *ENDS))]
    ceilings = FAR * search.sizes
    ceilings[search.angles] = np.inf
    accuracy, reached = Accuracy(1e-6, 0.01 * search.sizes, ceilings), []
    for values in (domain.start, *search.spots):
        run = flow.trajectory(search.origin, values, 300, accuracy)
        reached += [abs(run.states).max(axis=0)] if run.outcome is Termination.RUNNING else []
    if not reached:
        return None
    sizes = np.where(reached, reached, search.sizes)
    sizes[:, search.angles] = np.pi
    search.sizes, search.extents = np.median(sizes, axis=0) / 2, sizes.max(axis=0)
    domain.measure(search.sizes, search.extents, search.angles)
    return search


@np.errstate(all="ignore")
def multistart(
    domain: ParameterDomain, search: Search, centres: Sequence[Array], count: int, reachable: bool
) -> Array:
    """Rough steady states from many random starts at once, along one parameter, as rows of u.

    Half of the starts may move the parameter too, by the shortest Newton steps, and so are drawn to an isola
    from well outside its span.
    """
    flow, size, (axis,) = domain.equations, domain.size, domain.axes
    assert isinstance(flow, VectorField)
    shares = (np.arange(count) + 0.37) / count
    u = np.column_stack((search.scattered(centres, count, reachable), axis.along(shares)))
    freedom = np.where(np.arange(count) // 8 % 2, 0.3, 0.0)
    scaling = np.array(
        [[*np.ones(size), axis.gain], [*search.sizes, axis.floor], [*np.full(size, np.inf), axis.cap]]
    )
    reach, work = np.append(FAR * search.extents, np.inf), np.empty((size + 4, size + 1))
    ends, found = (axis.at(ENDS[0]), axis.at(ENDS[1])), [u[:0]]
    for _ in range(40):
        velocities, jacobians = flow.batch(u[:, :size], u[:, size:])
        outcomes = np.empty(len(u), dtype=np.intp)
        jacobians = np.ascontiguousarray(jacobians)
        _shortest_steps(
            u, np.ascontiguousarray(velocities), jacobians, freedom, scaling, reach, *ends, work, outcomes
        )
        found.append(u[outcomes == _ARRIVED])
        going = outcomes == _GOING
        u, freedom = u[going], freedom[going]
        if not len(u):
            break
    rows = np.concatenate(found)
    return rows[search.signs.allow(rows[:, :size], search.sizes)] if reachable else rows
