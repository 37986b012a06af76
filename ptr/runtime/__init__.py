"""Options, statuses, monitors, checkpoints, and errors that reach all ranks."""
