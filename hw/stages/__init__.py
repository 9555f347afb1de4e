"""The kinds of stage, each with its integer model and its hardware."""
