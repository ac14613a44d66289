"""Which changes a subscriber is told of, as OPC 10000-4, 7.22.2 has it.

With a deadband, asyncua drops changes of the status, fails on a value that was null, and compares with the
last value written rather than the last reported. A slow drift, which wear is, then never shows.
"""

from typing import Any

from asyncua import ua
from asyncua.server.monitored_item_service import MonitoredItemService
from asyncua.server.server import Server
from asyncua.ua.uaprotocol_auto import DataChangeFilter  # as it is decoded; `ua` has a subclass by this name


def mend_deadbands(server: Server) -> None:
    """For this server's subscriptions only."""
    service: Any = server.iserver.subscription_service
    create = service.create_subscription

    async def create_mended(*arguments: Any, **options: Any) -> Any:
        result = await create(*arguments, **options)
        subscription = service.subscriptions[result.SubscriptionId]
        subscription.monitored_item_srv = _MonitoredItems(subscription, service.aspace)
        return result

    service.create_subscription = create_mended


class _MonitoredItems(MonitoredItemService):
    async def datachange_callback(
        self, handle: int, value: ua.DataValue, error: ua.StatusCode | None = None
    ) -> None:
        if error:
            return await super().datachange_callback(handle, value, error)
        item_id = self._monitored_datachange[handle]
        item: Any = self._monitored_items[item_id]
        if item.mode == ua.MonitoringMode.Disabled:
            item.mvalue.current_dvalue = None  # so that it is reported as soon as it is enabled
        elif is_news(item.mvalue.current_dvalue, value, item.filter):
            item.mvalue.set_current_datavalue(value)
            notification = ua.MonitoredItemNotification(item.client_handle, value)
            await self.isub.enqueue_datachange_event(item_id, notification, item.queue_size)


def is_news(reported: Any, value: Any, wish: object) -> bool:
    """Whether a data value passes a subscriber's filter, given the last that was reported to it."""
    if reported is None or reported.StatusCode != value.StatusCode:
        return True
    if not isinstance(wish, DataChangeFilter):
        return bool(reported.Value != value.Value)
    if wish.Trigger == ua.DataChangeTrigger.Status:
        return False
    old, new = reported.Value.Value, value.Value.Value
    # A percentage is of a range, which our variables do not have: such a subscriber gets every change.
    if wish.DeadbandType == ua.DeadbandType.Absolute and {type(old), type(new)} <= {int, float}:
        return bool(abs(new - old) > wish.DeadbandValue)
    stamped = wish.Trigger == ua.DataChangeTrigger.StatusValueTimestamp
    return bool(old != new or (stamped and reported.SourceTimestamp != value.SourceTimestamp))
