"""KKT systems of a chain of stages with a border, factored rank by rank.

Each rank eliminates its own stages. What is left are the separators: the few variables and rows
through which ranks are coupled, and the border of dense rows and columns. They form a small coarse
system, and the inertia is the sum of all the parts'.
"""
