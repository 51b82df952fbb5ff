"""What a LIBSVM row looks like, and what is wrong with a line that is not one."""

import re

# Stricter than float(), which also takes "nan", "1_0" and the digits of other scripts. No text
# can match in two ways, so a failure costs linear time too.
_NUMBER = r"[+-]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][+-]?+[0-9]++|)"
_QID = r"qid:[0-9]++"
_INDEX = r"[0-9]++"
ROW = re.compile(rf"({_NUMBER})(?:[ \t]++{_QID})?((?:[ \t]++{_INDEX}:{_NUMBER})*)")

_FORM = "a row is 'label index:value index:value ...'"


def diagnose(line: str, first: bool) -> str:
    """Say why `line`, stripped and without its comment, does not match `ROW`.

    `first` tells whether it would have been the file's first row.
    """
    label, *entries = re.split(r"[ \t]+", line)
    if cause := _other_format(line, label, entries):
        return cause
    if ":" in label and re.fullmatch(_INDEX, label.partition(":")[0]):
        return f"the row has no label before {_quote(label)}; {_FORM}"
    if cause := _number_fault(label):
        if first and not re.search(rf"\s{_INDEX}:{_NUMBER}(?!\S)", line) and _is_word(label):
            return f"{_quote(line)} looks like a title or header row; delete it or start it with #"
        multilabel = " (several labels in a row are not supported)" if "," in label else ""
        return f"the label {_quote(label)} {cause}{multilabel}"
    if entries and re.fullmatch(_QID, entries[0]):
        del entries[0]
    for position, entry in enumerate(entries, 1):
        if cause := _entry_fault(entry, last=position == len(entries)):
            return cause
    return _FORM


def _other_format(line: str, label: str, entries: list[str]) -> str | None:
    if line.startswith("<"):
        return "this is an HTML or XML page, not LIBSVM data; a download may have failed"
    if line.startswith("PK\x03\x04"):
        return "this is a zip archive or a spreadsheet, not LIBSVM text; unpack or export it"
    if re.search(r"[\x00-\x08]", line):
        return "this is binary data, not LIBSVM text; only gzip, bzip2 and xz are unpacked"
    if ":" in line:
        return None
    advice = f"{_FORM} (sklearn.datasets.dump_svmlight_file converts a table)"
    if "," in line or ";" in line:
        return f"{_quote(line)} looks like CSV, not LIBSVM; {advice}"
    if len(entries) > 1 and re.fullmatch(_NUMBER, label):
        return f"{_quote(line)} looks like a table or CSV with no indices; {advice}"
    return None


def _entry_fault(entry: str, last: bool) -> str | None:
    index, colon, value = entry.partition(":")
    if last and re.fullmatch(rf"{_INDEX}(?::[+-]?\.?|:{_NUMBER}[eE][+-]?)?|qid:", entry):
        return f"the entry {_quote(entry)} is cut off; expected index:value"
    if not colon or not value:
        return f"the entry {_quote(entry)} is not index:value"
    if index == "qid":
        return f"{_quote(entry)} must be a whole number and come right after the label"
    if not re.fullmatch(_INDEX, index):
        return f"the index in {_quote(entry)} is not a whole number without a sign"
    if ":" in value:
        return f"{_quote(entry)} holds several entries; separate them with spaces or tabs"
    if cause := _number_fault(value):
        return f"the value in {_quote(entry)} {cause}"
    return None


def _number_fault(text: str) -> str | None:
    if re.fullmatch(_NUMBER, text):
        return None
    if _is_not_finite(text):
        return "is NaN or infinite; every number must be finite"
    if re.fullmatch(r"[+-]?[0-9.]*,[0-9][0-9,.eE+-]*", text):
        return "has a comma; write a decimal point, not a decimal comma, and no thousands separator"
    if not text.isascii():
        return "has a character that is not ASCII; write plain digits, signs and spaces"
    return "is not a number"


def _is_not_finite(text: str) -> bool:
    return text.lower().lstrip("+-") in ("nan", "inf", "infinity")


def _is_word(text: str) -> bool:
    return any(map(str.isalpha, text)) and not _is_not_finite(text)


def _quote(text: str) -> str:
    return ascii(text if len(text) <= 40 else text[:37] + "...")
