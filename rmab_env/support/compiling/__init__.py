"""What kernels are built from: their decorators, their cache and the notice of compiling."""
