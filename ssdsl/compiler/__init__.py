"""Syntax tree to symbolic state space form."""
