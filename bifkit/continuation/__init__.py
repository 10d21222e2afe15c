"""Follows a curve F(u) = 0. Knows no dynamics."""
