"""The model of `fit`: its options, priors, mean equation and density, and its twin in PyMC."""
