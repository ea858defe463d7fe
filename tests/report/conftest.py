from tests.server.service.conftest import browser  # noqa: F401
