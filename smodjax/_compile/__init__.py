"""All that knows about jaxprs and XLA: the identity of functions, kernels and placement."""
