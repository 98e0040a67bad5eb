"""What a user sees of an emulator: its validation, and its EOFs and ranges."""
