"""Other statements of one minimisation. Each takes summands, gives summands, and has a way back."""
