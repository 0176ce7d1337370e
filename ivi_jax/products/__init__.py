"""Products, one file each. `base.Product` says what the engines ask of them."""
