"""The log-normal method: the latent process under a normal assumed-density filter."""
