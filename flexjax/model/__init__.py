"""Structures, demand and the problem, with their validation."""
