"""Working models, fitted to a whole batch of trials at once."""
