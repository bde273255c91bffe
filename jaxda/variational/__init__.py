"""The action of a path, and its minimiser."""
