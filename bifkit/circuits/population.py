"""A population of identical noisy neurons that share one synapse, with a method for each level.

Each level is imported when it is first asked for, since it brings its own kernels.
"""

import warnings
from typing import TYPE_CHECKING, Self

from bifkit.errors import BifkitWarning
from bifkit.neurons.spec import PopulationSpec, checked_number

if TYPE_CHECKING:
    from bifkit.circuits.population_levels import Closure, FullDensity, Network
    from bifkit.neurons.mean_field import MeanField
    from bifkit.neurons.potential import Potential
    from bifkit.neurons.rate_map.level import NuMap
    from bifkit.neurons.stationary.frozen import Stationary


class Population(PopulationSpec):
    """Identical noisy, adapting neurons that share one synapse s, without units.

    Between spikes::

        dv = (F(v) − w + I + g s (e_r − v)) dt + sigma dW
        w' = (W_inf(v) − w) / tau_W(v)
        s' = −s / tau_s

    At v_peak, v returns to v_reset, w rises by w_jump, and s by s_jump / N. A Population is immutable. It
    goes to `diagram`, `simulate` and the others as one of its levels: `mean_field`, `nu_map`, `closure`,
    `full_density` or `network`. For physical units or several populations, use `Circuit`.

    Parameters
    ----------
    F, W_inf, tau_W
        Functions of v, as text or sympy; they may be piecewise. Every other name in them is a parameter.
    domain
        "reflecting" has a wall at v_reset, and "open" has none.
    **parameters
        g, I, sigma, v_reset, v_peak, w_jump, and the names in the three functions. Unless given, tau_s is
        1.5, and e_r and s_jump are 1.

    Examples
    --------
    >>> cells = bk.Population("exp(v) - v", domain="open", b=0.1, tau_w=20, v_reset=-1, v_peak=4,
    ...                       w_jump=0.1, g=1, I=-0.9, sigma=0.1)
    >>> round(cells.rheobase, 6)
    -1.0
    """

    @property
    def rheobase(self) -> float:
        """The current above which a neuron fires at s = w = 0 without noise. Pictures allow for W∞ too."""
        from bifkit.neurons.stationary.state import rheobase

        return rheobase(self)

    def stationary(self, s: float, w: float, *, method: str = "collocation") -> "Stationary":
        """The stationary density of v, at frozen s and w.

        Parameters
        ----------
        s, w
            The synapse and the adaptation.
        method
            "collocation", or "trapezoid" for the method of Nicola, Ly and Campbell (2015).

        Returns
        -------
        Stationary
            With ``rate``, ``mean_v``, ``density(v)`` and ``derivative("rate", s=1, w=2)``.

        Examples
        --------
        >>> cells = bk.Population.preset("CH", g=0.3, I=0.1, sigma=0.04)
        >>> round(cells.stationary(s=0.1, w=0.05).rate, 4)
        0.2806
        """
        from bifkit.neurons.stationary.frozen import Stationary

        return Stationary(self, checked_number("s", s), checked_number("w", w), method)

    def lower_end(self, s: float, w: float) -> float:
        """The voltage below which the stationary density is negligible.

        Parameters
        ----------
        s, w
            The synapse and the adaptation.

        Returns
        -------
        float
            At most v_reset.

        Examples
        --------
        >>> bk.Population.preset("CH", sigma=0.04).lower_end(s=0.1, w=0.05)
        0.33
        """
        from bifkit.neurons.stationary.state import drives, lower_end

        return lower_end(self, drives(self.parameters, float(s), float(w)))

    def potential(self) -> "Potential":
        """M(v), whose slope is the drift, from sympy.

        Returns
        -------
        Potential
            With the closed form in ``expression``, or None, and its derivatives in ``series(terms)``.

        Examples
        --------
        >>> bk.Population.preset("CH").potential().expression.is_polynomial()
        True
        """
        from bifkit.neurons.potential import Potential

        return Potential(self)

    def _checked(self) -> Self:
        """Warn of a wall that the user did not ask for, if it matters at these parameters."""
        from bifkit.neurons.lone_neuron import wall_effect

        if not self._chose_domain and (effect := wall_effect(self)):
            warnings.warn(
                f"by default a wall at v_reset keeps v from falling below it, and here it matters: {effect}. "
                "Give domain='open' for the usual neuron, or domain='reflecting' to keep the wall",
                BifkitWarning,
                stacklevel=3,
            )
        return self

    def mean_field(self, *, method: str = "collocation") -> "MeanField":
        """Two ODEs for s and the mean of w, with the density always at its stationary shape.

        Parameters
        ----------
        method
            As for `stationary`.

        Returns
        -------
        Model
            For `steady_state`, `diagram`, `cycles`, `simulate` and `scan`.

        Examples
        --------
        >>> cells = bk.Population.preset("CH", g=0.3, I=0.1, sigma=0.04)
        >>> round(bk.steady_state(cells.mean_field()).rate, 4)
        0.0825
        """
        from bifkit.neurons.mean_field import MeanField

        return MeanField(self._checked(), method)

    def nu_map(self, derivatives: str = "pointwise") -> "NuMap":
        """The steady state with w spread as if spikes were Poisson. It has no time course.

        Parameters
        ----------
        derivatives
            Whether its stability is read "pointwise", at the mean of w, or "averaged" over the spread.

        Returns
        -------
        Model
            For `steady_state`, `diagram`, and a `scan` of the growth rate.

        Examples
        --------
        >>> cells = bk.Population.preset("CH", g=0.3, I=0.1, sigma=0.04)
        >>> round(bk.steady_state(cells.nu_map()).rate, 4)
        0.0875
        """
        from bifkit.neurons.rate_map.level import NuMap

        return NuMap(self._checked(), derivatives)

    def closure(self, conditional: bool = False) -> "Closure":
        """The Fokker-Planck equation in v, with one w for all neurons.

        Parameters
        ----------
        conditional
            Carry the mean of w at each v instead. It needs sigma = 0.

        Returns
        -------
        Model
            For `steady_state`, `diagram`, `simulate` and `scan`.

        Examples
        --------
        >>> cells = bk.Population.preset("CH", g=0.3, I=0.1, sigma=0.04)
        >>> bk.steady_state(cells.closure()).stable
        True
        """
        from bifkit.circuits.population_levels import Closure

        return Closure(self._checked(), conditional)

    def full_density(self) -> "FullDensity":
        """The Fokker-Planck equation for the joint density of v and w: the infinite network, exactly.

        It needs noise.

        Returns
        -------
        Model
            For `steady_state`, `diagram`, `simulate` and `scan`.

        Examples
        --------
        >>> cells = bk.Population.preset("CH", g=0.3, I=0.1, sigma=0.04)
        >>> round(bk.steady_state(cells.full_density()).rate, 4)
        0.0824
        """
        from bifkit.circuits.population_levels import FullDensity

        return FullDensity(self._checked())

    def network(self, neurons: int = 2000, seed: int = 0) -> "Network":
        """The spiking network itself.

        Parameters
        ----------
        neurons
            How many.
        seed
            It alone decides the noise.

        Returns
        -------
        Model
            For `simulate` and `scan`.

        Examples
        --------
        >>> cells = bk.Population.preset("CH", g=0.3, I=0.1, sigma=0.04)
        >>> bk.simulate(cells.network(500), 1000).kind
        'tonic'
        """
        from bifkit.circuits.population_levels import Network

        return Network(self._checked(), neurons, seed)
