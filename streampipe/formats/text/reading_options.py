"""What the options of a source and those of `parse` have in common."""

from typing import Literal

from streampipe.errors import OptionError

FieldType = Literal["integer", "number", "boolean", "text", "time", "address"]
_DATE_CODES = ("%Y", "%y", "%c", "%d", "%j")


def check_time_options(time_format: str | None, time_zone: str | None) -> None:
    if time_zone:
        from zoneinfo import ZoneInfo

        try:
            ZoneInfo(time_zone)
        except (LookupError, ValueError, OSError):
            problem = f'"{time_zone}" is not a time zone. Give one such as Europe/Berlin.'
            raise OptionError("time_zone", problem) from None
    if time_format and not any(code in time_format for code in _DATE_CODES):
        raise OptionError("time_format", 'needs a date, as in "%d/%m/%Y %H:%M:%S"')
