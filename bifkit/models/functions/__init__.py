"""A Python function as a model: traced into formulas where that is possible, and differenced otherwise."""
