"""Number types for kernels, so that one piece of arithmetic serves every purpose.

A recursion written with + - * / runs on floats (one point), on `lanes` (eight points in a SIMD
register), and on records of either, such as `wide` numbers that cannot overflow.
"""
