"""The named populations: the paper's six, and one example of each other classic neuron."""

from collections.abc import Mapping
from types import MappingProxyType

DRIVE = ("g", "I", "sigma")  # no part of a neuron; a preset leaves them at zero


def _preset(
    F: str, v_reset: float, v_peak: float, w_jump: float, tau_w: float, b: float, **more: float | str
) -> Mapping[str, float | str]:
    return MappingProxyType(
        {"F": F, "v_reset": v_reset, "v_peak": v_peak, "w_jump": w_jump, "tau_w": tau_w, "b": b, **more}
    )


_IZHIKEVICH = "v*(v - alpha)"
_K_SWITCHING = "where(v <= alpha, k_min, 1)*v*(v - alpha)"

PRESETS: Mapping[str, Mapping[str, float | str]] = MappingProxyType(
    {
        "CA1": _preset(_IZHIKEVICH, 0.25, 1.67, 0.028, 1 / 0.033, 0.017, alpha=0.25),
        "CH": _preset(_IZHIKEVICH, 0.33, 1.42, 0.028, 1 / 0.017, 0.011, alpha=0.33),
        "IB": _preset(_IZHIKEVICH, 0.25, 1.67, 0.019, 1 / 0.017, 0.056, alpha=0.4),
        "RS": _preset(_IZHIKEVICH, 0.17, 1.58, 0.04, 1 / 0.07, -0.048, alpha=0.33),
        "FS": _preset(
            _IZHIKEVICH, 0.18, 1.45, 0, 1 / 0.2, 1.38, alpha=0.18, W_inf="b*max(v - v_b, 0)**3", v_b=0
        ),
        "KS": _preset(_K_SWITCHING, 0.154, 1.462, 0.012, 1 / 0.005, -0.003, alpha=0.72, k_min=0.03),
        "leaky": _preset("-v/tau_m", 0, 1, 0.01, 50, 0, tau_m=10),
        "adaptive-exponential": _preset("exp(v) - v", -1, 4, 0.1, 20, 0.1),
        "quartic": _preset("v**4 - 2*v/tau_w", 0, 2, 0.05, 10, 0.1),
    }
)
