"""Covariances, bias, bands and tests, all from the exact linear map."""
