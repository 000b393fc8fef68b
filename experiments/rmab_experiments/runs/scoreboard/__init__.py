"""Agents and learners over several seeds, on the shipped tasks or a user's own instance."""
