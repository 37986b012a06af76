"""The command line, `python -m ptr.drive`."""
