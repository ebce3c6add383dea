"""The frozen, validated, versioned description of a study."""
