"""Tables of series as other programs export them, brought into the form of our own."""
