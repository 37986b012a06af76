"""The code behind scripts/study."""
