"""EM, Newton and their checks. Arrays in, arrays out; nothing here imports SymPy.

The first axis of an array runs over parameters, classes or factors. Where a function accepts a
batch of problems, the batch is the last axis.
"""
