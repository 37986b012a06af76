"""Every KSP and PC. Nothing above this layer knows which back end runs."""
