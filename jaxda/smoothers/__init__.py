"""Smoothers that draw whole paths."""
