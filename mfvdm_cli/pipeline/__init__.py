"""The stages behind the commands. Each reads its inputs, calls the numerics, and says what happens."""
