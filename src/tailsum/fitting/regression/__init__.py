"""Fits whose scale or rate is log-linear in covariates, and the models that they give."""
