"""Meshes and the nodes of elements on them, in NumPy and in an order that no partition affects."""
