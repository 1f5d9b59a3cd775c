"""Ray marching: the exact walk, and the sweep that approximates it in O(N^2)."""
