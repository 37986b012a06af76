"""Stating a problem, and reformulations that are themselves problems."""
