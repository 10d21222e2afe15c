"""What the verbs need of a model, and systems of ODEs given as text."""
