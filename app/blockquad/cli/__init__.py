"""The `blockquad` command."""
