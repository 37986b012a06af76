# What other kernels see of scalar_graph.py.

ctypedef int[::1] Ints
ctypedef double[::1] Reals
ctypedef unsigned char[::1] Flags
ctypedef unsigned long long Word

# A function has the name of NumPy's. Those before ABSOLUTE are smooth. Codes from FOREIGN on are
# functions that only Python can run.
cpdef enum Op:
    INPUT, NUMBER, LINEAR, MULTIPLY, DIVIDE, POWER, SQUARE, SQRT, EXP, LOG, LOG10, LOG1P, EXPM1
    SIN, COS, TAN, ARCSIN, ARCCOS, ARCTAN, ARCTAN2, HYPOT
    SINH, COSH, TANH, ARCSINH, ARCCOSH, ARCTANH
    ABSOLUTE, SIGN, MAXIMUM, MINIMUM, FLOOR, CEIL, WHERE
    LESS, LESS_EQUAL, EQUAL, NOT_EQUAL, GREATER_EQUAL, GREATER, LOGICAL_AND, LOGICAL_OR, LOGICAL_NOT
    FOREIGN

cdef class Builder:
    cdef readonly int inputs, nodes, edges
    cdef int[::1] ops, starts, arguments
    cdef double[::1] values, weights

    cpdef int link(self, int argument, double weight) except -1
    cpdef int close(self, int op, double value) except -1
    cpdef int call(self, int op, int first, int second) except -1
