"""The primal-dual system of a PDE problem, solved by a Krylov method on all its unknowns at once.

The preconditioner eliminates the side rows and the controls, and solves twice with the PDE's
operator plus a diagonal. That diagonal keeps the iterations flat as the mesh is refined, the
barrier vanishes and the control's cost falls (Pearson and Gondzio, 2017).
"""
