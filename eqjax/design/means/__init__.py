"""The mean of a design: the catalogue of named means, and the two ways of fitting one, by cells or by a matrix."""
