"""What compiled kernels are made with: decorators, their cache, explicit vectors and aligned memory."""
