"""Learn from data: tuning, stochastic EM and gap filling."""
