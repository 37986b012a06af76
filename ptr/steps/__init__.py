"""Ingredients that the methods share."""
