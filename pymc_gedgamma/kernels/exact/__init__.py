"""The latent process, and its exact likelihood by quadrature on a lattice."""
