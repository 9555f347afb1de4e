"""Video signals and stream interfaces, as an option of the compiler."""
