"""Every product and Greek at default settings on real fits, against independent truth."""
