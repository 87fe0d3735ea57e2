"""Labels that are probably one label, spelled in two ways."""

import re
import unicodedata
from itertools import combinations

from skcr._common import Array, warn
from skcr.exceptions import DataWarning
from skcr.targets._labels import key

# Marks that carry no meaning. A sign does, as in "ER+" and "ER-", unless it joins two words.
_IDLE = re.compile(r"""[\s.,;:!?_'"`´’“”*()/\\\u0300-\u036f\u200b\ufeff]|(?<=\w)[-–](?=\w)""")
# HTML's tags and a terminal's colours, which come along when a cell is pasted.
_MARKUP = re.compile(r"</?[a-z][^<>]*>|&[a-z]+;|\x1b\[[\d;]*m")
_WHOLE_NUMBER = re.compile(r"0*(\d+)([.,]0*)?")
# A slip of one letter is suspected in a word of this length, if the label is this rare beside
# the other. Shorter words differ by a letter on purpose, as "type A" and "type B" do.
_LONG_WORD, _RARE = 5, 0.1


def _bare(text: str) -> tuple[str, list[str]]:
    """Without accents, spaces and idle marks; and its numbers, so that "1.1" is not "11"."""
    text = _MARKUP.sub("", text)
    if whole := _WHOLE_NUMBER.fullmatch(text):
        text = whole[1]
    return _IDLE.sub("", unicodedata.normalize("NFKD", text)), re.findall(r"\d+", text)


def _is_slip(one: str, other: str) -> bool:
    """Whether one long word has a letter more, less, changed or swapped.

    A first letter ("aGVHD", "cGVHD"), a changed last one ("causeA", "causeB") and a Roman numeral
    ("stageII", "stageIII") are taken to be meant.
    """
    words = one.split(), other.split()
    differing = [pair for pair in zip(*words, strict=False) if pair[0] != pair[1]]
    if len(words[0]) != len(words[1]) or len(differing) != 1:
        return False
    short, long = sorted(differing[0], key=len)
    at = next((j for j, letter in enumerate(short) if letter != long[j]), len(short))
    if len(long) < _LONG_WORD or not at or not (short + long).isalpha():
        return False
    if len(short) < len(long):
        return short[at:] == long[at + 1 :] and bool(long[at:].strip("ivx"))
    swapped = short[at : at + 2] == long[at : at + 2][::-1] and short[at + 2 :] == long[at + 2 :]
    return at < len(long) - 1 and (swapped or short[at + 1 :] == long[at + 1 :])


def warn_of_misspellings(labels: Array, counts: Array, is_cause: Array, name: str) -> None:
    """Warn of pairs of text labels that look like one, unless both mean censoring."""
    if labels.dtype.kind != "U":
        return
    keys, pairs = [key(label) for label in labels], []
    for rare, common in combinations(counts.argsort(kind="stable"), 2):
        slip = counts[rare] <= _RARE * counts[common] and _is_slip(keys[rare], keys[common])
        if is_cause[[rare, common]].any() and (slip or _bare(keys[rare]) == _bare(keys[common])):
            pairs.append(
                " and ".join(
                    f"{str(labels[j])!r} ({counts[j]} row{'s' * int(counts[j] > 1)})"
                    for j in (rare, common)
                )
            )
    if pairs:
        warn(
            f"{name} has labels that look alike, and that were kept apart: {'; '.join(pairs)}. If "
            "they mean the same, spell them alike. If not, give them names that differ in more.",
            DataWarning,
        )
