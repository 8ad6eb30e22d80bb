"""Many samples at once, one to a SIMD lane."""
