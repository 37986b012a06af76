"""Every KSP and PC."""
