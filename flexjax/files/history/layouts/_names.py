"""What a column's name says of it. These words are mainly English; values decide where they can."""

import re
from collections.abc import Sequence

from flexjax.files._text import words
from flexjax.files.history.parsing._words import TOTAL

DATE = "date|datum|fecha|data|datetime|timestamp|time|when|day|tag|jour|week|month|period"
_HOUR = "hour|hhmm|stunde|heure|hora|uhrzeit|time"
_CALENDAR = (
    f"{DATE}|{_HOUR}|year|jahr|année|annee|año|ano|monat|mois|mes|woche|semaine|semana"
    "|dia|día|quarter|qtr|weekday|dow|doy|dayofweek|dayofyear|weeknum|minute|interval|slot|shift"
    "|season|epoch|yyyymm|yyyymmdd|yearmonth"
)
_FILLER = "of|the|in|no|nr|num|number|index|start|starting|end|ending|iso|fiscal|calendar|half|key"
_IDENTIFIER = (
    r"(.* )?(id|uid|ids|idx|index|key|ref|code|zip|postcode|ani|dnis|extension)|#|(id|unnamed) .*"
    r"|.* (no|nr|num|number)|(call|ticket|row|record|agent|customer|user|case|order|site)(id|no|nr)"
)
SERIAL_NAME = r"row|line|record|scenario|sample|obs|observation|seq|run|index level 0|level 0"
MEASURE = (
    r"(.* )?(aht|asa|acw|sl|sla|csat|nps|avg|average|mean|median|std|stdev|pct|percent|percentage"
    r"|%|ratio|duration|seconds|secs?|occupancy|utili[sz]ation|shrinkage|temperature|temp|lat"
    r"|latitude|lon|longitude|service level|cumulative|ytd"
    r"|(handle|handling|talk|wait|waiting|hold|wrap|response|queue|service|ser|q) time)( .*)?"
    r"|.* (rate|score)|price|cost|revenue|weight|probability|agents|staff|fte|headcount"
    r"|(#|numberof|(number|num|no|nr|n) ).*(agents|staff|operators|seats|lines|trunks)( .*)?"
)
_OUTCOME = r"(.* )?(answered|handled|abandoned|abandons|forecast)( .*)?"
_TYPE = r"(.* )?(skill|queue|type|topic|category|product|service|language|department|split)s?( .*)?"
_NOT_TYPE = r"(.* )?(agent|user|customer|caller|outcome|status|result|answered|resolved)( .*)?"
OF_DAY = f"({_HOUR})( of day)?"
WHEN = "says when"


def spoken_as(name: str) -> str:
    """A name as lower-case words, which is how the patterns here see it."""
    return " ".join(words(name))


def role_by_name(name: str) -> str | None:
    """Why a column of numbers with this name is not a skill, if it is not."""
    spoken = spoken_as(name)
    core = [word for word in spoken.split() if not re.fullmatch(_FILLER, word)]
    if core and (
        all(re.fullmatch(_CALENDAR, word) for word in core)
        or (re.fullmatch("date|timestamp|year|month|weekday", core[-1]) and "per" not in core)
    ):
        return WHEN
    if re.fullmatch(f"{_IDENTIFIER}|{SERIAL_NAME}", spoken):
        return "an identifier"
    return "a measure, not demand" if re.fullmatch(MEASURE, spoken) else None


def names_type(name: str) -> bool | None:
    """Whether a column of labels is named as the skill; None if its name does not say."""
    if re.fullmatch(_NOT_TYPE, spoken_as(name)):
        return False
    return True if re.fullmatch(_TYPE, spoken_as(name)) and not role_by_name(name) else None


def names_hours(name: str) -> bool:
    """Whether a column is named as the hour of the day. Numbers under 'time' may count steps."""
    return spoken_as(name) != "time" and bool(re.fullmatch(OF_DAY, spoken_as(name)))


def names_handle_time(name: str) -> bool:
    return bool(re.search(r"\baht\b|handl.*time", spoken_as(name)))


def names_seconds(name: str) -> bool:
    """Whether a name ends in the symbol for seconds, as 'talk_s' and 'Wait (ms)' do."""
    return bool(re.fullmatch(r".+(_m?s| [(\[]m?s[)\]])", name))


def named_total(name: str) -> bool:
    """Whether a name has a word such as 'total' or 'all'. '=SUM(A1)' does not count."""
    said = (re.fullmatch(f"{TOTAL}|all|tot|overall|combined", word) for word in words(name))
    return any(said) and "=" not in name


def outcome_of(name: str) -> str | None:
    found = re.fullmatch(_OUTCOME, spoken_as(name))
    return found[2] if found else None


def offered(names: Sequence[str]) -> list[str]:
    """Among columns that count calls by outcome, the names of those that do not."""
    return [name for name in names if not outcome_of(name)] if any(map(outcome_of, names)) else []


def is_answered(name: str) -> bool:
    """Whether a column is named as the number of calls that were served."""
    return outcome_of(name) in ("answered", "handled") and not role_by_name(name)
