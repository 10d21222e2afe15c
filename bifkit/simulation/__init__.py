"""Time stepping, rhythm detection, scans and their comparison with a diagram."""
