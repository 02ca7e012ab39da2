"""What models share: reading data, labels, and sparse and tensor kernels."""
