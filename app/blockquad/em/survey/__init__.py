"""Sources, receivers and waveforms, and which receiver hears which source."""
