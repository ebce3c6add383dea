"""One real trial under every working model."""
