"""From blocks of paths to a mean, its standard error and its bias."""
