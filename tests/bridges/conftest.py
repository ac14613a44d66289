from tests.support.wearing import config, record

__all__ = ["config", "record"]
