"""The earth under a survey: air, the ground surface and model files."""
