"""Objects of other packages: emg3d's in, xarray's out."""
