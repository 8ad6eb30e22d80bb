"""One page, with its figures and tables also as files."""
