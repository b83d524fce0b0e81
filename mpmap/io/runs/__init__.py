"""What a run keeps beside its maps: its record, noise model, offsets and checkpoints."""
