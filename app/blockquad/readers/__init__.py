"""Files in and out: problems, matrices, graphs, meshes and results."""
