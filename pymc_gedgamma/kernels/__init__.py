"""Numba kernels over plain arrays. Nothing here imports PyMC or PyTensor.

The kernels see standardised residuals ``e = (y - mu) / scale``, with NaN at a gap, and work on
``ln h``, the negative of the log precision.
"""
