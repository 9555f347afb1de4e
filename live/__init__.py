"""Host software for a running box: the client that loads looks, and the grading server."""
