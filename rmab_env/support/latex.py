"""Text and numbers that pdfLaTeX prints as they are, with no package or font encoding loaded."""

import re
import unicodedata

from rmab_env.support.text import printable

_NAMES = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega "
    "varsigma epsilon phi ell leq geq neq approx sim in infty pm times cdot surd to"
)
_SYMBOLS = zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩςϵϕℓ≤≥≠≈∼∈∞±×·√→", _NAMES.split(), strict=True)  # noqa: RUF001
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327"
_ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rHvdc", strict=True))
_SPELT = (
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[*"}  # a row's \\ would take them as its own
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"`": r"\textasciigrave{}", "\u2212": "$-$"}
    | {character: f"$\\{name}$" for character, name in _SYMBOLS}
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))  # noqa: RUF001
)
# LaTeX reads these itself. It has those of the first set only in the T1 encoding.
_IN_T1 = "ĄąĘęĮįŲųÐðÞþĐđŊŋ«»‹›‚„"  # noqa: RUF001
_KNOWN = re.compile("(?![ĦħĸĿŀŉŦŧ])[ -žȘ-ț\u2010-\u2015\u2018\u2019“”†‡•…‰€™]")


def latex_text(text: str) -> str:
    """The text in a form that LaTeX prints as it is."""
    spelt = "".join(map(_character, unicodedata.normalize("NFC", printable(text))))
    return re.sub("-(?=-)", "-{}", spelt)


def _character(character: str) -> str:
    if character in _SPELT:
        return _SPELT[character]
    if character in _IN_T1:
        return _by_engine(character, rf"\fontencoding{{T1}}\selectfont {character}")
    if script := re.match("<(sub|super)>", unicodedata.decomposition(character)):
        return rf"\text{script[1]}script{{{latex_text(unicodedata.normalize('NFKC', character))}}}"
    if _KNOWN.match(character):
        return character
    *base, mark = list(unicodedata.normalize("NFD", character))
    if base and mark in _ACCENTS and "ifdefined" not in (letter := latex_text("".join(base))):
        return _by_engine(character, rf"\{_ACCENTS[mark]}{{{letter}}}")
    return _by_engine(character, f"[U+{ord(character):04X}]")


def _by_engine(character: str, stand_in: str) -> str:
    """XeLaTeX and LuaLaTeX print the character itself, and pdfLaTeX what stands in for it."""
    return rf"{{\ifdefined\Umathchar {character}\else{stand_in}\fi}}"


def latex_number(cell: str, is_bold: bool = False) -> str:
    """A table's formatted number as mathematics."""
    if not (number := re.fullmatch(r"(-?[\d.]+)(?:e([+-]\d+))?", cell)):
        return "--" if cell == "-" else latex_text(cell)
    text = rf"{number[1]} \times 10^{{{int(number[2])}}}" if number[2] else number[1]
    return rf"$\mathbf{{{text}}}$" if is_bold else f"${text}$"
