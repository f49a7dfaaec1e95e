"""The posterior of a user's PyMC model, in the form that the samplers take."""
