"""Remote monitoring: the upload client, and the server that stores, analyses and displays recordings."""
