"""The grading page: its static files, which need no build step, and the routes that they call."""
