"""What a model does beyond one run: its waves, its stability and its branches."""
