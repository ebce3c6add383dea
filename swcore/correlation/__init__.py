"""Each correlation structure, defined once for generator, fitter, power and heatmap."""
