"""The parallel block Lanczos loop, its kernels and its stopping rule."""
