"""Short names for the bundles of HCP1065, which of them lead a report, and each one's mirror image."""

import re

_SIDE = re.compile(r"([LR])(?=_|$)|-(lr|rl)$")
_SIDES = {"L": "Left", "R": "Right", "lr": "Left-to-right", "rl": "Right-to-left"}
# In the order of a report.
_MAJOR = {
    "CorticospinalTract": "corticospinal tract",
    "ArcuateFasciculus": "arcuate",
    "SuperiorLongitudinalFasciculus_2": "SLF II",
    "SuperiorLongitudinalFasciculus_3": "SLF III",
    "InferiorFrontoOccipitalFasciculus": "IFOF",
    "InferiorLongitudinalFasciculus": "ILF",
    "UncinateFasciculus": "uncinate",
    "Cingulum_FrontalParietal": "dorsal cingulum",
    "Cingulum_Parahippocampal": "parahippocampal cingulum",
    "OpticRadiation": "optic radiation",
    "ThalamicRadiation_Anterior": "anterior thalamic radiation",
    "FrontalAslantTract": "frontal aslant tract",
    "ParietalAslantTract": "posterior arcuate",
    "CorpusCallosum_ForcepsMinor": "forceps minor",
    "CorpusCallosum_Body": "callosal body",
    "CorpusCallosum_ForcepsMajor": "forceps major",
    "MiddleCerebellarPeduncle": "middle cerebellar peduncle",
}
_OTHERS = {
    "Cingulum_SuperiorLongitudinalFasciculus1": "SLF I",
    "CorpusCallosum_Tapetum": "tapetum",
    "NonDecussatingDentatorubrothalamicTract": "uncrossed dentatothalamic tract",
    "DentatorubrothalamicTract": "dentatothalamic tract",
}


def short_name(bundle: str) -> str:
    """``Association_InferiorFrontoOccipitalFasciculusL`` is "Left IFOF"."""
    side, stem = _parted(bundle)
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", " ".join(reversed(stem.split("_")))).lower()
    words = f"cranial nerve {stem[2:]}" if stem.startswith("CN") else (_MAJOR | _OTHERS).get(stem, words)
    return f"{side} {words}" if side else words[0].upper() + words[1:]


def major_bundles(bundles: list[str]) -> list[str]:
    """Those that most studies report, left before right."""
    return [bundle for stem in _MAJOR for bundle in sorted(bundles) if _parted(bundle)[1] == stem]


def best_view(bundle: str) -> str:
    """The plane that shows a major bundle best, so that left and right are drawn alike."""
    if re.search("Corticospinal|FrontalAslant|Callosum_Body", bundle):
        return "Coronal"
    return "Axial" if re.search("Forceps|Optic|Peduncle|FrontoOccipital", bundle) else "Sagittal"


def mirror_name(bundle: str) -> str:
    """The same bundle of the other side; a commissure is its own."""
    return _SIDE.sub(lambda side: {"L": "R", "R": "L", "-lr": "-rl", "-rl": "-lr"}[side[0]], bundle)


def _parted(bundle: str) -> tuple[str, str]:
    stem = bundle.partition("_")[2] or bundle
    side = _SIDE.search(stem)
    return (_SIDES[side[1] or side[2]] if side else ""), _SIDE.sub("", stem)
