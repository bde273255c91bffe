"""What `run.py` measures. Each `with_*` module is one library, and runs in a process of its own.

It offers `contender(case, start)`, a function that takes a record's values and a seed and gives
the call to time, which returns the estimated means.
"""
