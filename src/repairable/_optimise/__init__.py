"""Optimisers for objectives that take whole arrays of designs at once."""
