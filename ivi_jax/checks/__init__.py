"""Users' input: its conversion and checks, the errors that they raise, and files."""
