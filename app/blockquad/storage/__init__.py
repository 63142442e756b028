"""The files that blockquad writes: results, checkpoints, fields and exports."""
