"""The fast solver. It takes many samples at once, each in one SIMD lane, in kernels written in C.

Start with solver.py, and with kernels.c for the C.
"""
