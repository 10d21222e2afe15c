"""Steady states, defining systems, normal forms, cycles and the automatic diagram."""
