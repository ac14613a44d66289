"""The Python client: `Client` for a plain acquisition loop, `AsyncClient` for asyncio.

>>> with Client() as client:                                    # doctest: +SKIP
...     client.create_session("mill-1", config)
...     with client.producer("mill-1") as producer:
...         for fx, fy in acquire():
...             producer.send(fx, fy)
"""

from chipwatch.client.asynchronous import AsyncClient
from chipwatch.client.errors import ServiceError
from chipwatch.client.producer import AsyncProducer
from chipwatch.client.subscription import AsyncSubscription
from chipwatch.client.synchronous import Client, Producer, Subscription

__all__ = [
    "AsyncClient",
    "AsyncProducer",
    "AsyncSubscription",
    "Client",
    "Producer",
    "ServiceError",
    "Subscription",
]
