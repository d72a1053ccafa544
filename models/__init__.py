"""The four applications, and what they have in common."""
