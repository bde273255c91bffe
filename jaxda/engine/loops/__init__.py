"""The time loop, the way a record is fed to it, and the Kalman filter that needs no loop."""
