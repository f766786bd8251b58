"""What a column's name suggests. A name never settles a reading alone: the values must agree."""

import re
import unicodedata

_TIME = {
    "date",
    "datum",
    "fecha",
    "day",
    "time",
    "zeit",
    "datetime",
    "timestamp",
    "stamp",
    "ts",
    "t",
    "dt",
    "epoch",
    "unix",
    "utc",
    "when",
    "period",
    "created",
    "updated",
    "modified",
    "start",
    "end",
    "seen",
    "expires",
    "expiry",
}
_DURATION = {
    "duration",
    "elapsed",
    "length",
    "runtime",
    "uptime",
    "downtime",
    "lifetime",
    "latency",
    "response",
    "wait",
    "waiting",
    "delay",
    "lap",
    "pace",
    "spent",
    "taken",
    "cpu",
    "dauer",
    "timeout",
}
_CODE = {
    "id",
    "code",
    "no",
    "nr",
    "nbr",
    "num",
    "number",
    "zip",
    "zipcode",
    "postcode",
    "postal",
    "plz",
    "fips",
    "phone",
    "tel",
    "account",
    "acct",
    "invoice",
    "sku",
    "ean",
    "isbn",
    "iban",
    "ref",
    "reference",
    "serial",
    "key",
    "ssn",
    "#",
}
# What happens once and gets a number, and what lasts and has one.
_EVENT = (
    "invoice",
    "order",
    "receipt",
    "ticket",
    "transaction",
    "txn",
    "trx",
    "session",
    "request",
    "trace",
    "span",
    "process",
    "thread",
    "job",
    "run",
    "batch",
    "lot",
    "booking",
    "reservation",
    "shipment",
    "tracking",
    "claim",
    "case",
    "visit",
    "trip",
    "basket",
    "cart",
    "bill",
    "payment",
    "document",
    "doc",
    "voucher",
    "po",
    "call",
    "rechnung",
    "bestell",
    "bestellung",
    "auftrag",
    "beleg",
    "factura",
    "facture",
    "pedido",
    "commande",
)
_LASTING = {
    "shop",
    "store",
    "branch",
    "site",
    "plant",
    "machine",
    "device",
    "sensor",
    "meter",
    "terminal",
    "station",
    "product",
    "item",
    "stock",
    "sku",
    "article",
    "part",
    "zip",
    "zipcode",
    "postcode",
    "postal",
    "plz",
    "fips",
    "customer",
    "client",
    "user",
    "employee",
    "account",
    "card",
    "merchant",
    "supplier",
    "vendor",
    "host",
    "provider",
    "patient",
    "member",
    "student",
    "school",
    "vehicle",
}
_NUMBERED = "id|no|nr|nbr|num|number|nummer|numero|ref|reference|key|#"
# Names run together, as in "MERCHNUM". Many words end like these, so the start must name a thing that is numbered.
_RUN_TOGETHER = re.compile(r"([a-z]{3,}?)(zipcode|zip|acct|number|num|nbr|no|nr|id|code|ref)")
_NUMBERED_THINGS = {thing[:length] for thing in (*_LASTING, *_EVENT, "acct") for length in range(3, len(thing) + 1)}
_EVENT_NAME = "|".join(_EVENT)
_KEY_NAME = re.compile(
    rf"(.* )?(({_EVENT_NAME})s? ?({_NUMBERED})|({_NUMBERED}) (de )?({_EVENT_NAME})|p?pid|tid|process identifier)"
)
_MEASURE = {
    "weight",
    "height",
    "width",
    "depth",
    "length",
    "size",
    "amount",
    "price",
    "cost",
    "total",
    "sum",
    "value",
    "count",
    "quantity",
    "qty",
    "age",
    "temperature",
    "temp",
    "speed",
    "pressure",
    "volume",
    "bytes",
    "balance",
    "salary",
    "income",
    "revenue",
    "sales",
    "distance",
    "rate",
    "score",
    "per",
    "mean",
    "average",
    "population",
}
_TEXT = {
    "text",
    "memo",
    "message",
    "msg",
    "comment",
    "comments",
    "note",
    "notes",
    "remark",
    "remarks",
    "description",
    "narrative",
    "subject",
    "summary",
    "body",
    "content",
    "log",
}
# Such a year belongs to the thing that the row describes, and does not move on with the calendar.
_OF_A_THING = {"birth", "born", "built", "build", "model", "founded", "made", "vintage", "manufacture", "construction"}
_PARTS = {
    "year": ("year", "yr", "yyyy", "fy", "jahr", "ano", "anno", "annee", "season"),
    "quarter": ("quarter", "qtr", "quartal", "yearquarter"),
    "month": ("month", "mnth", "monat", "mes", "mois", "yearmonth", "ym", "yyyymm"),
    "week": ("week", "wk", "woche", "yearweek", "weekofyear", "isoweek"),
    "day": ("day", "dayofmonth"),
    "day of year": ("doy", "yday", "dayofyear"),
}
_AROUND_A_PART = {
    "of",
    "no",
    "nr",
    "num",
    "number",
    "index",
    "iso",
    "calendar",
    "fiscal",
    "date",
    "report",
    "order",
    "invoice",
    "transaction",
    "txn",
    "arrival",
    "event",
    "billing",
}


def words(name: str) -> list[str]:
    """Split a name at punctuation, digits and inner capitals, and before a code's ending. Drop its accents."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    # "NO2" is a gas, and no number.
    found = re.findall(r"no[23]\b|[a-z]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).lower())
    if found and (parts := _RUN_TOGETHER.fullmatch(found[-1])) and (parts[1] in _NUMBERED_THINGS or "zip" in parts[2]):
        return [*found[:-1], *parts.groups()]
    return found


def _ends_in_a_date(name: str) -> bool:
    """Such an ending outweighs the other words, as in "value_date" and "response_at"."""
    return any(word.endswith(("date", "timestamp")) or word in ("at", "ts") for word in words(name)[-1:])


def says_duration(name: str) -> bool:
    return not (_DURATION.isdisjoint(words(name)) or _ends_in_a_date(name))


def says_measure(name: str) -> bool:
    return not (_MEASURE.isdisjoint(words(name)) or _ends_in_a_date(name))


def says_code(name: str) -> bool:
    name_words = words(name)
    coded = not _CODE.isdisjoint(name_words[-1:]) or name_words[:1] in (["id"], ["zip"])
    return coded and "date" not in name_words and calendar_part(name) is None


def says_text(name: str) -> bool:
    return not _TEXT.isdisjoint(words(name)[-1:])


def says_key(name: str) -> bool:
    """Tell a name such as "InvoiceNo", "order_id" or "pid", but not "no of orders"."""
    return _KEY_NAME.fullmatch(" ".join(words(name))) is not None


def says_event(name: str) -> bool:
    """Tell a name such as "invoice" or "sales_order", which may hold a key or something else."""
    return not set(words(name)[-1:]).isdisjoint(_EVENT)


def says_lasting(name: str) -> bool:
    return not _LASTING.isdisjoint(words(name))


def says_time(name: str) -> bool:
    """Tell a name such as "timestamp", "created_at" or "orderdate"."""
    name_words = words(name)
    joined = any(word.endswith(("date", "time", "timestamp")) for word in name_words)
    timely = (
        joined
        or not _TIME.isdisjoint(name_words)
        or name_words[-1:] in (["at"], ["on"])
        or mentioned_part(name) is not None
    )
    return timely and not (says_duration(name) or says_measure(name) or says_code(name))


def says_date(name: str) -> bool:
    """Tell a name that leaves no doubt, as it must for numbers that are as ordinary as a spreadsheet's day counts."""
    return not {"date", "datum", "fecha", "day", "time", "datetime", "timestamp", "when"}.isdisjoint(words(name))


def says_cycle(name: str) -> bool:
    """Tell a name for a part of the calendar or the clock, such as "month", "hour" or "day_of_week"."""
    name_words = set(words(name))
    clock = {"hour", "hr", "minute", "weekday", "dayofweek", "dow", "weekend", "holiday", "is"}
    parts = clock.union(*_PARTS.values())
    return bool(name_words & parts - {"is"}) and name_words <= parts | _AROUND_A_PART


def mentioned_part(name: str) -> str | None:
    """Return the part of the calendar that a name mentions: the smallest, if there are several."""
    name_words = words(name)
    if not _OF_A_THING.isdisjoint(name_words):
        return None
    return next((part for part, spellings in reversed(_PARTS.items()) if set(name_words) & set(spellings)), None)


def calendar_part(name: str) -> str | None:
    """Return the part of the calendar that a name stands for, as "order_month" does and "calls_last_month" does not."""
    known = _AROUND_A_PART.union(*_PARTS.values())
    name_words = words(name)
    if (
        not known.issuperset(name_words)
        or name_words[-3:] in (["day", "of", "week"], ["week", "of", "month"])
        or name_words == ["week", "day"]
    ):
        return None
    return "day of year" if name_words[-3:] == ["day", "of", "year"] else mentioned_part(name)
