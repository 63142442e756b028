"""One block Lanczos run: the polynomial method, shift-and-invert, and the monitor that stops either."""
