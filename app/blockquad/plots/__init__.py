"""The panels of `blockquad plot`. Nothing here starts MPI or needs a display."""
