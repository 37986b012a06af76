"""One short loop for each algorithm."""
