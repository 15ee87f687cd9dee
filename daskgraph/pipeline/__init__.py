"""The steps of a call: check the request, plan it, and solve each mode."""
