"""Time zones by name. A result stores the name, and what a zone prints need not be one."""

import datetime

import pandas as pd


def is_zone_name(name: object) -> bool:
    """Tell whether pandas knows a zone by some name."""
    try:
        return pd.Timestamp("2000-01-01", tz=name).tz is not None
    except (LookupError, OSError, TypeError, ValueError):  # "America" is a folder of zones.
        return False


def zone_name(zone: datetime.tzinfo) -> str | None:
    """Return a name from which pandas rebuilds the same zone, if there is one."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # Of zoneinfo, and of pytz.
    if file := getattr(zone, "_filename", None):
        name = f"dateutil/{file.rpartition('zoneinfo/')[2]}"
    if name is not None and is_zone_name(name):
        return str(name)
    offset = zone.utcoffset(None)  # Only a fixed offset has one without a date.
    return None if offset is None else str(datetime.timezone(offset))


def in_named_zone(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return the same instants in a zone that has a `zone_name`, on the same clock if possible."""
    if zone_name(index.tz) is not None:
        return index
    offsets = (index.tz_localize(None) - index.tz_convert(None)).dropna().unique()
    if len(offsets) == 1:
        return index.tz_convert(datetime.timezone(offsets[0].to_pytimedelta()))
    # Midnights are calendar days, which UTC would move.
    return index.tz_localize(None) if index.is_normalized else index.tz_convert("UTC")
