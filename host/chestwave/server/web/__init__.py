"""The HTTP interface: routes, authentication, request handlers and the files of the page."""
