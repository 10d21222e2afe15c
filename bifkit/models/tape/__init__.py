"""Formulas as a list of instructions, which kernels that know no model evaluate and differentiate."""
