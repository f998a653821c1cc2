"""Words in headers, in several languages. They are hints, for where the numbers leave a doubt."""

import re
from typing import Any

CLOSE_WORDS = (  # how a name starts, the surest first
    *("close", "schluss", "clôture", "cloture", "cierre", "chiusura", "fechamento", "slot", "zamkni", "kapan"),
    *("закрыт", "ценазакрыт", "终盘", "收盘", "收盤", "終値", "종가", "đóng", "stäng", "slut", "záró", "závěr"),
    *("last", "letzte", "zuletzt", "dernier", "último", "ultimo", "laatste", "ostatni", "şimdi", "цена", "现价"),
)
DATE_WORDS = ("datum", "fecha", "data", "jahr", "monat", "tarih", "日付", "日期", "基準日", "날짜", "일자", "дата")
MONTH_NAMES = (
    "january januar jänner janvier enero gennaio januari janeiro stycznia styczeń январь января ocak",
    "february februar février fevrier febrero febbraio februari fevereiro lutego luty февраль февраля şubat",
    "march märz maerz mrz mars marzo maart mrt março marca marzec март марта mart",
    "april avril abril aprile kwietnia kwiecień апрель апреля nisan",
    "may mai mayo maggio mei maio maja май мая mayıs",
    "june juni juin junio giugno junho czerwca czerwiec июнь июня haziran",
    "july juli juillet julio luglio julho lipca lipiec июль июля temmuz",
    "august août aout agosto augustus augusti sierpnia sierpień август августа ağustos",
    "september septembre septiembre settembre setembro września wrzesień сентябрь сентября eylül",
    "october oktober octobre octubre ottobre outubro października октябрь октября ekim",
    "november novembre noviembre novembro listopada ноябрь ноября kasım",
    "december dezember décembre decembre diciembre dicembre dezembro grudnia grudzień декабрь декабря aralık",
)
TIME_PARTS = {
    "year": "year|yr|yy(yy)?|jahr",
    "quarter": "quarter|qtr|quartal",
    "month": "month|mon?|mm|monat",
    "day": "day|dy|dd|tag",
    "doy": "doy|day.?of.?year",
    "hour": "hour.*|hr|hh(mm)?|he|stunde",
    "minute": "minute|min|mm|mn",
}
_TIME_NAME = r"\w*date\w*|.*\bdate\b.*|time\w*|.*period|day|month|quarter|year|yr|yy(yy\w*)?|week|t|index|obs|"
_UNIT = r"[%‰°$€£].{0,4}|[\[(].*[\])]|\w{1,4}/\w{1,3}|deg\w?|[kmg]wh?|[cm]?m|hpa|sec|percent|units?|preunit"


def is_time_name(name: Any) -> bool:
    return bool(re.fullmatch(_TIME_NAME + "|".join(DATE_WORDS), str(name), re.IGNORECASE))


def time_part(name: str) -> str | None:
    return next((part for part, words in TIME_PARTS.items() if re.fullmatch(words, name, re.IGNORECASE)), None)


def are_units(cells: list[Any]) -> bool:
    """Names such as EUR/USD or MM are in capitals, and these are not."""
    texts = [str(cell) for cell in cells if cell != ""]
    found = sum(
        bool(re.fullmatch(_UNIT, text, re.IGNORECASE)) and (not text.isupper() or text[0] in "°[(" or "W" in text[1:2])
        for text in texts
    )
    return 3 * found > len(texts) > 0 or texts[:1] in (["Unit"], ["Units"], ["Unit:"])


def plain(name: Any) -> str:
    return re.sub(r"[\W_]|^\d\. ", "", str(name)).lower()
