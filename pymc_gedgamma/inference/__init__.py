"""The model behind `fit`, and samplers for any posterior of a few dimensions. No PyMC at import."""
