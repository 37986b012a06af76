"""Problems that come as a graph of scalar operations: .nl files, and models written in loops.

`recording` writes a model as such a graph. `folding` reduces each function to a weighted sum of
elements, and cuts those that are too wide. `shapes` makes one term of all small elements of one
shape, and the others run on a `tape`. `placement` partitions variables and rows, `shares` keeps
this rank's part, and `problem` presents that as a Problem.
"""
