"""All that touches PyMC, PyTensor or nutpie, and so every use of their internals."""
