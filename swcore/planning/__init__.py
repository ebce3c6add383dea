"""Analytic power, sample size and large-sample misspecification."""
