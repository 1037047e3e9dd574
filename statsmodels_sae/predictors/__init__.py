"""The ways to get estimates from a fit, one to a file. No pandas."""
