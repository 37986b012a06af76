"""Problems that are defined by another problem."""
