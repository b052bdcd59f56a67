"""Comparing names, and telling what kind of thing a cell holds."""

import re
from typing import Literal

from flexjax.files._text import tidy

Kind = Literal["blank", "number", "date", "clock", "text"]

BLANK = r"(|-+|–|—|\.|\?|na|n/a|n\.a\.|#n/a|<na>|nan|nat|null|none|\\n|\(blank\))"
TOTAL = (
    r"((grand|sub|overall)[ -]?)?(totals?|totaux|totale|totaal|totales|sum|summe|suma|somme|gesamt"
    r"|gesamtsumme|gesamtergebnis|insgesamt|zwischensumme|razem|итого|всего|合计|总计|合計|합계)"
)
STATISTIC = (
    r"(all|overall|average|avg|mean|median|min|max|minimum|maximum|stdev|mittelwert|moyenne)"
)
NAMED_TOTAL = rf"(.*[ :(])?{TOTAL}([ :)].*)?"
SUMMARY = rf"{NAMED_TOTAL}|{STATISTIC}( .*|:)?"
END = r"(.* )?(end|ending|to|until|stop)( .*)?"  # the words of a name for the end of an interval
CLOCK = r"\d{1,2}(?:[:h]\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]\.?m\.?)?| ?[ap]\.?m\.?)"

# English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
MONTH_NUMBER = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"
}
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")

_NUMBER = re.compile(r"[-+−]?(\d[\d.,'’ ]*|[.,]\d+)(e[-+]?\d+)?|[-+]?inf(inity)?")
_MONTH = "|".join(MONTH_NUMBER)
_DATE = re.compile(
    r"([^\W\d]+\.?,? )?("
    r"\d{1,4}([-/]|\. ?)\d{1,2}([-/]|\. ?)\d{1,4}\.?|\d{4}[-/]\d\d?|\d\d?/\d{4}|\d{4}-?w\d\d"
    r"|\d{4}[年년] ?\d\d?[月월].*|\d{8}(?=[ t]\d\d:)"
    rf"|(\d{{1,4}}\w{{0,2}}[-/. ]*(de )?)?({_MONTH})[-/., ]*(de )?\d{{1,4}}(\w\w)?(,? \d{{2,4}})?"
    r")([ t,].*)?"
)


def kind(cell: str) -> Kind:
    """What one cell looks like."""
    if cell.isdecimal():
        return "number"
    text = tidy(cell[:80]).casefold()
    if re.fullmatch(BLANK, text):
        return "blank"
    if _DATE.fullmatch(text):
        return "date"
    if _NUMBER.fullmatch(text):
        return "number"
    return "clock" if re.match(CLOCK + r"($|[ \-–+z])", text) else "text"
