"""The record of a fit, from which all later results are computed."""
