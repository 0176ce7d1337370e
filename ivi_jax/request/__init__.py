"""What both engines share: a checked request, its time grid and its Greeks."""
