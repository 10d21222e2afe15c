"""The spiking network itself."""

from bifkit.populations.network.level import Network

__all__ = ["Network"]
