"""The product graph as a covariance of all the cells, with which gaps are filled."""
