"""The reduced form of a time-invariant model, and the likelihoods that rest on its spectrum."""
