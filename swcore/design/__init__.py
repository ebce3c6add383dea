"""Who is measured when, under which condition."""
