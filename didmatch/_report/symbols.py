"""The characters that TeX's mathematics has a command for."""

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_SIGNS = (
    "ς varsigma ϑ vartheta ϖ varpi ϱ varrho ≤ leq ≥ geq ≠ neq ≈ approx ≡ equiv ∼ sim ≃ simeq "
    "≅ cong ≪ ll ≫ gg ∝ propto ∞ infty ∂ partial ∇ nabla ∑ sum ∏ prod ∫ int √ surd ∈ in "
    "∉ notin ⊂ subset ⊃ supset ⊆ subseteq ⊇ supseteq ∩ cap ∪ cup ∅ emptyset ∀ forall ∃ exists "
    "∧ wedge ∨ vee ⊥ perp ∣ mid ∥ parallel × times ± pm ∓ mp ÷ div ⋅ cdot ∗ ast ∘ circ ⋆ star "
    "⊗ otimes ⊕ oplus → to ← leftarrow ↔ leftrightarrow ↑ uparrow ↓ downarrow ⇒ Rightarrow "
    "⇐ Leftarrow ⇔ Leftrightarrow ℓ ell ✓ surd ✔ surd △ triangle † dagger ‡ ddagger"
)

COMMANDS = {
    **dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split(), strict=True)),
    **dict(zip(_SIGNS.split()[::2], _SIGNS.split()[1::2], strict=True)),
    **{"∆": "Delta", "ϵ": "epsilon", "ϕ": "phi", "✗": "times", "✕": "times"},
}
"""From a character to its command, without the backslash."""

CHARACTERS = {
    **{command: character for character, command in reversed(COMMANDS.items())},
    **{"le": "≤", "ge": "≥", "ne": "≠", "rightarrow": "→", "varepsilon": "ε", "varphi": "φ"},
    **{"ldots": "…", "dots": "…", "cdots": "…", "prime": "′", "sqrt": "√", "quad": " "},
}
"""From a command to its character."""

SUPERSCRIPTS = dict(zip("0123456789+−=()ni", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁼⁽⁾ⁿⁱ", strict=True))
SUBSCRIPTS = dict(zip("0123456789+−=()", "₀₁₂₃₄₅₆₇₈₉₊₋₌₍₎", strict=True))
