"""The papers' methods: directions, estimators, gains, and the recursion that joins them."""
