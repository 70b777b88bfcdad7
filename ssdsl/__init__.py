"""A small language for time series models."""
