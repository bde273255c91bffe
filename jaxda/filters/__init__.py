"""The time loop, and one module for each family of filters."""
