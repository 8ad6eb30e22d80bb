"""The time schemes. Each is a `Stepper` of sampling/stepper.py."""
