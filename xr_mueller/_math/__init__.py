"""The arithmetic that operations share.

Most functions are formulas for one pixel, which `_engine` compiles by running them on `Lanes`. Those that need only
+, −, × and ÷ also run on fractions and sympy symbols, which is how the tests prove them.

In all formulas, `m` is the list of the sixteen elements of a Mueller matrix M, row by row, and H is its coherency
matrix. "Of order one" means scaled so that the largest element is close to 1. The order of the operations is tuned
for speed and accuracy: a change to it changes the last bits of the results.
"""
