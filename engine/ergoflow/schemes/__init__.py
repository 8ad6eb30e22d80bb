"""Time schemes, one to a file. Each is a `Stepper` of sampling/stepper.py."""
