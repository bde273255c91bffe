"""Layouts, which say what a model's files mean, and the one reader of files that follows them."""
