"""The root finder that the linear and the logit mixed models share."""
