"""What the verbs return: plain data."""
