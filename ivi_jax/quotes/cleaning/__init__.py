"""From prices and forwards to implied vols, and the signs that a file was misread."""
