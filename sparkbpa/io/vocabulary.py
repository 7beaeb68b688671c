"""What publishers call things. The readers' rules are general, and take their words from here.

A heading is matched in its `squeezed` form, so `Week Ending`, `week_ending` and `WeekEnding` agree.
"""

import re


def squeezed(heading: str) -> str:
    """A heading's letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", heading.casefold())


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _any_of(patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns.split()))


# Columns with a fixed meaning, the preferred name first.
ID_NAMES = ("series_id", "unique_id", "item_id")
VALUE_NAMES = ("values", "value", "y", "target")  # the values, in a table that has a column of ids
OBSERVATION_NAMES = ("OBS_VALUE",)  # in any table, the only column that is read as values
LONG_VALUE_NAMES = ("value", "observation", "metric_value")  # the same, in any long table

# Headings that name a part of a time.
TIME_PARTS = {
    "date": _words(
        "date ds datetime timestamp datum fecha sasdate observationdate timeperiod start timevalue "
        "refdate"
    ),
    "time": _words("time t step period timestep timeidx zeit uhrzeit heure hora"),
    "year": _words("year yr yyyy mmwryear isoyear epiyear jahr année año ano"),
    "quarter": _words("quarter qtr"),
    "month": _words("month mon yearmonth yyyymm monat mois mes"),
    "week": _words("week wk mmwrweek isoweek epiweek weekcode yearweek woche semaine semana"),
    "day": _words("day tag jour dia día"),
    "hour": _words("hour hr stunde"),
    "minute": _words("minute"),
    "second": _words("second"),
}
# What a longer heading may contain. These count only where the values fit as well.
TIME_HINTS = {
    "week": _any_of("week wk woche ^kw$ semaine semana settimana ^se$ uke vecka"),
    "quarter": _any_of("quart(?!erh) qtr trimestr kwarta kvartal ^q$"),
    "half": _any_of("half(?!h) semest halbjahr"),
    "month": _any_of("month monat mois ^mes ^mo$ ^mm$"),
    "year": _any_of("year jahr ann[eé]e anno ^ano año ^yr"),
    "time": _any_of("date period time day dat[ao] fecha"),
}
COUNTS_STEPS = _words("t step timestep timeidx ds start index")  # so 1999 is not a year
ENDS_ON_ITS_DATE = _any_of(
    "end(e|ed|ing)?(on|date|day|time|local|utc|gmt)?$ ^end ending endof ^[wh]e$ "
    "^(semaine|fecha)?fin$"
)
STARTS_ON_ITS_DATE = _any_of(
    ".start(date|day|time|local|utc|gmt)?$ ^start. startof starting begin commenc ^wc$"
)
SPAN = _any_of("start begin end from to$")  # one of two headings, for the two ends of a period
PART_OF_DAY = _any_of(  # a heading of numbers beside a date
    "period interval slot block hour hr$ ^hh?$ ^he$ ^sp$ ^tp$ ^mtu$ ^isp$ ^pte$ "
    "stunde heure hora time"
)
FISCAL = _any_of("fiscal ^fy fy[0-9] financialyear")
NTH_PERIOD = re.compile("nth(day|week|month)")  # since the date that START_DATE finds above
START_DATE = re.compile(r"(?i)start date:\W*(\d{4}-?\d\d-?\d\d)")

# Headings of the date on which a value was published. The first kind always means that.
VINTAGE_NAMES = (
    "asof",
    "issue",
    "vintage",
    "realtimestart",
    "asofdate",
    "issuedate",
    "vintagedate",
)
PUBLISHED = _any_of(
    "releas report(ed|ing)?(date|on|at|$) date(of)?report publi[sc] updat revis version snapshot "
    "download extract retriev created modified datenstand ^asof ^issue vintage realtime"
)
FREQUENCY_NAMES = _words("timetype freq frequency")  # whose cells may say that times are weeks

# Columns that describe values, and are none themselves.
PARTIAL = re.compile(
    r"(is)?(partial|incomplete)(week|period|data|flag|[xy]|\d+)?|inreportingdelayperiod"
)
COMPLETE = re.compile(r"is_?complete(week|period)?|(week|period|data)complete")
STATUS_NAMES = _words("status flag flags note notes obsstatus")  # whose cells may say "partial"
BOOKKEEPING = _words(
    "stderr stderror standarderror samplesize missingvalue missingstderr missingsamplesize "
    "obsstatus obsflag obsconf unitmult decimals flagcodes footnotecodes scalarid uomid coordinate"
)
# These are search terms and abbreviations too, so they count only in a long or versioned table.
WHOLE_NUMBER_BOOKKEEPING = _words("lag flag flags status code id fips direction")
ABOUT_A_COLUMN = re.compile(  # the ending that makes a heading one about another column
    r"(?i)(.+?)[_.](flags?|status|code|se|stderr|std_?error|moe|(ci_?)?(lower|upper)(_?ci)?)"
)
CODE = re.compile(r"(^|[\W_])(id|code|fips)$")  # numbers that name things
COUNTER = re.compile(r"(?i)(#|n[or]?|id|i[dn]d?e?x|row.*|obs.*|seq.*|num.*|unnamed.*|count.*)\.?")
DETAIL = re.compile(  # the first cell of a row above the data that is not the header
    r"(?i)((pre)?units?|unit multiplier|decimals|source|comment.*|.*(release|notes|update).*):?$"
)
METADATA = _any_of(  # the same, whatever its other cells hold
    "units?(ofmeasure)? measure freq(uency)? periodicity (series|data)type type description scale "
    "seasonaladjustment adjustment source magnitude currency notes?[0-9]* einheit unidad unité"
)
FRED_CODES_ROW = "transform"

# Cells.
MISSING = {  # in lower case
    "",
    *_words(". .. ... \u2026 - -- \u2013 \u2014 ? : x [x] * ** *** ****"),
    *_words("na n/a n.a. nan <na> null none \\n"),
    *_words("inf +inf -inf infinity -infinity ∞"),
    *_words("#n/a #div/0! #value! #ref! #num! #name? #null!"),
}
VALUE_FLAGS = re.compile(r"(?<=[\d:]) (?!bn)[bcdefnpruz]{1,3}$")  # Eurostat's: p is provisional
YES = ("true", "1", "1.0", "yes", "y", "t")
NO = ("false", "0", "0.0", "no", "n", "f")

# The first bytes of kinds of file that cannot be read, so that the error can name the kind.
SIGNATURES = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook in the old xls format",
    b"\x09\x04\x06\x00": "an Excel workbook in the old xls format",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "a SAS data set",
    b"HEADER RECORD*******": "a SAS transport file",
    b"$FL2": "an SPSS data set",
    b"$FL3": "an SPSS data set",
    b"RDX": "an R data file",
    b"X\n\0\0\0": "an R data file",
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "an Arrow or Feather file",
    b"SQLite format": "an SQLite database",
    b"%PDF": "a PDF document",
    b"<!DOCTYPE html": "a web page",
    b"<html": "a web page",
    b"\x1f\x8b": "compressed, and its name does not end in .gz",
}
