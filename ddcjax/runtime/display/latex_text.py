"""Any text as LaTeX that prints it, under pdflatex and with no package. No text can become a command."""

import re
import unicodedata

from ddcjax.runtime.display.labels import GREEK


def _pairs(table: str) -> dict[str, str]:
    return {entry[0]: entry[1:] for entry in table.split()}


#: The spelling of each symbol in a formula. TeX has no command for a Greek letter that looks like a Latin one.
SYMBOLS = {letter: "\\" + name for name, letter in GREEK.items()} | _pairs(
    r"""
    ΑA ΒB ΕE ΖZ ΗH ΙI ΚK ΜM ΝN ΟO ΡP ΤT ΧX οo ε\varepsilon ϵ\epsilon φ\varphi ϕ\phi ϑ\vartheta ϖ\varpi ϱ\varrho
    ς\varsigma µ\mu ∆\Delta −- ±\pm ∓\mp ×\times ÷\div ·\cdot ⋅\cdot ∗\ast ∘\circ •\bullet ≤\leq ≥\geq ≠\neq ≈\approx
    ≡\equiv ∼\sim ≃\simeq ∝\propto ≪\ll ≫\gg ∞\infty ∂\partial ∇\nabla ∑\Sigma ∏\Pi ∫\smallint √\surd ∈\in ∉\notin
    ⊂\subset ⊆\subseteq ∪\cup ∩\cap ∅\emptyset ∀\forall ∃\exists ¬\neg ∧\wedge ∨\vee ⊗\otimes ⊥\perp →\rightarrow
    ←\leftarrow ↔\leftrightarrow ⇒\Rightarrow ⇔\Leftrightarrow ↑\uparrow ↓\downarrow ′{}^\prime °{}^\circ ℓ\ell
    †\dagger ‡\ddagger ⟨\langle ⟩\rangle ⁄/ ∣\mid ℝ\mathbf{R} ✓\surd
    """
)
_TEXT = {character: "\\" + character for character in "&%$#_{}"} | _pairs(
    r"""
    \\textbackslash{} ~\textasciitilde{} ^\textasciicircum{} <\textless{} >\textgreater{} |\textbar{} `{`}
    –{--} —{---} ‘{`} ’{'} “{``} ”{''} "{''} …\ldots{} §\S{} ¶\P{} £\pounds{} €\texteuro{} ¥\textyen{} ¢\textcent{}
    ©\copyright{} ®\textregistered{} ‰\textperthousand{} ¡{!`} ¿{?`} ß\ss{} æ\ae{} Æ\AE{} œ\oe{} Œ\OE{} ø\o{} Ø\O{}
    ł\l{} Ł\L{} ı\i{} ð\UseTextSymbol{T1}{\dh} Ð\UseTextSymbol{T1}{\DH} þ\UseTextSymbol{T1}{\th}
    Þ\UseTextSymbol{T1}{\TH} đ\UseTextSymbol{T1}{\dj} Đ\UseTextSymbol{T1}{\DJ} „\UseTextSymbol{T1}{\quotedblbase}
    «\UseTextSymbol{T1}{\guillemotleft} »\UseTextSymbol{T1}{\guillemotright}
    """
    # A row that opens with [ or * would be read as an argument of the \\ before it.
    "[{[} ]{]} *{*}"
)
# Each combining mark's command in text, and in a formula.
_ACCENTS = {
    "\u0300": (r"\`", r"\grave"),
    "\u0301": (r"\'", r"\acute"),
    "\u0302": (r"\^", r"\hat"),
    "\u0303": (r"\~", r"\tilde"),
    "\u0304": (r"\=", r"\bar"),
    "\u0305": (r"\=", r"\bar"),
    "\u0306": (r"\u", r"\breve"),
    "\u0307": (r"\.", r"\dot"),
    "\u0308": (r"\"", r"\ddot"),
    "\u030a": (r"\r", r"\mathring"),
    "\u030b": (r"\H", ""),
    "\u030c": (r"\v", r"\check"),
    "\u0323": (r"\d", ""),
    "\u0326": (r"\c", ""),
    "\u0327": (r"\c", ""),
    "\u0328": (r"\UseTextAccent{T1}{\k}", ""),
}
_SCRIPTS = {"<super>": "^", "<sub>": "_"}
_LETTER = re.compile(f".[{''.join(_ACCENTS)}]*", re.DOTALL)
# A longer word may be broken, or a path could run off the page.
_LONGEST_WORD = 20


def escape(text: str) -> str:
    """`text` as LaTeX. A letter of another script, such as Cyrillic, is left for the document's fonts to supply."""
    text = re.sub(r"""(?<![^\s(\[{=])(['"])(?=\S)""", lambda found: "‘" if found[1] == "'" else "“", text)
    pieces, script, length = [""], "", 0
    for letter in _LETTER.findall(text):
        length = 0 if letter.isspace() else length + 1
        level = _SCRIPTS.get(unicodedata.decomposition(letter[0]).partition(" ")[0], "")
        if level:
            plain = unicodedata.normalize("NFKC", letter)
            inner = (
                SYMBOLS[plain] + " "
                if plain in SYMBOLS
                else plain
                if plain.isascii()
                else rf"\mbox{{{escape(plain)}}}"
            )
            pieces.append(f"{pieces.pop()[:-2]}{inner}}}$" if level == script else f"${level}{{{inner}}}$")
        else:
            pieces += ["{}"] * (letter == "-" == pieces[-1])  # Two hyphens would join into a dash.
            pieces += [r"\allowbreak{}"] * (length > _LONGEST_WORD and length % 4 == 0)
            pieces.append(_letter(letter))
        script = level
    return "".join(pieces)


def _letter(letter: str) -> str:
    if letter in _TEXT:
        return _TEXT[letter]
    if letter in SYMBOLS:
        return f"${{{SYMBOLS[letter]}}}$"
    if letter.isspace() or unicodedata.category(letter[0]).startswith("C"):
        return "" if unicodedata.category(letter[0]) == "Cf" else " "
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if marks and base in SYMBOLS and all(_ACCENTS.get(mark, ("", ""))[1] for mark in marks):
        return f"${''.join(_ACCENTS[mark][1] + '{' for mark in marks)}{SYMBOLS[base]}{'}' * len(marks)}$"
    if marks and base.isascii() and base.isalpha() and set(marks) <= _ACCENTS.keys():
        return "".join(_ACCENTS[mark][0] + "{" for mark in reversed(marks)) + base + "}" * len(marks)
    if len(letter) > 1:
        return "".join(map(_letter, letter))
    plain = unicodedata.normalize("NFKC", letter)
    return letter if plain == letter else "".join(map(_letter, plain))


def stand_ins(latex: str) -> str:
    """Preamble lines that make pdflatex print the code point of each character that `escape` left as it was."""
    codes = sorted({ord(character) for character in latex if not character.isascii()})
    lines = "".join(
        f"\\DeclareUnicodeCharacter{{{code:04X}}}{{\\mbox{{\\tiny U+{code:04X}}}}}\n" for code in codes
    )
    return f"\\ifdefined\\Umathchar\\else\n{lines}\\fi\n" * bool(codes)
