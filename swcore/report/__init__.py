"""Results as people read them: sentences, figures, documents and R scripts."""
