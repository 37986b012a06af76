"""AMPL's .nl files, which Pyomo, JuMP and CasADi write too."""
