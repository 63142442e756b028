"""The kernels beside their rivals."""
