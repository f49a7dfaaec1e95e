"""PyTensor: the scan that defines each likelihood, and its dispatch to the kernels."""
