"""Scans along a record: of any length, in little memory, and in parallel."""
