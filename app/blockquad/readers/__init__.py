"""The files that users bring: matrices, graphs and meshes, over one text layer."""
