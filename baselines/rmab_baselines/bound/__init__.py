"""The upper bound, and the policies that its prices give."""
