"""The ways in which a trial can differ from its plan, each declared once."""
