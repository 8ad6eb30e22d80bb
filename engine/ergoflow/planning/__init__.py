"""What to run next for a better answer, and what that will cost."""
