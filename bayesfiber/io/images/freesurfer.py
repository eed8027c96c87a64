"""FreeSurfer's label numbers, with the names that its FreeSurferColorLUT.txt gives them."""

from collections.abc import Collection, Iterator, Mapping

_SIDED = {
    "Cerebral-White-Matter": (2, 41),
    "Cerebral-Cortex": (3, 42),
    "Lateral-Ventricle": (4, 43),
    "Inf-Lat-Vent": (5, 44),
    "Cerebellum-White-Matter": (7, 46),
    "Cerebellum-Cortex": (8, 47),
    "Thalamus": (10, 49),
    "Caudate": (11, 50),
    "Putamen": (12, 51),
    "Pallidum": (13, 52),
    "Hippocampus": (17, 53),
    "Amygdala": (18, 54),
    "Lesion": (25, 57),
    "Accumbens-area": (26, 58),
    "VentralDC": (28, 60),
    "undetermined": (29, 61),
    "vessel": (30, 62),
    "choroid-plexus": (31, 63),
    "WM-hypointensities": (78, 79),
    "non-WM-hypointensities": (81, 82),
    "UnsegmentedWhiteMatter": (5001, 5002),
}
_MIDLINE = {
    14: "3rd-Ventricle",
    15: "4th-Ventricle",
    16: "Brain-Stem",
    24: "CSF",
    72: "5th-Ventricle",
    77: "WM-hypointensities",
    80: "non-WM-hypointensities",
    85: "Optic-Chiasm",
    192: "Corpus_Callosum",
    250: "Fornix",
    251: "CC_Posterior",
    252: "CC_Mid_Posterior",
    253: "CC_Central",
    254: "CC_Mid_Anterior",
    255: "CC_Anterior",
}
_DESIKAN = """
    unknown bankssts caudalanteriorcingulate caudalmiddlefrontal corpuscallosum cuneus entorhinal fusiform
    inferiorparietal inferiortemporal isthmuscingulate lateraloccipital lateralorbitofrontal lingual
    medialorbitofrontal middletemporal parahippocampal paracentral parsopercularis parsorbitalis
    parstriangularis pericalcarine postcentral posteriorcingulate precentral precuneus
    rostralanteriorcingulate rostralmiddlefrontal superiorfrontal superiorparietal superiortemporal
    supramarginal frontalpole temporalpole transversetemporal insula
"""
_DESTRIEUX = """
    Unknown G_and_S_frontomargin G_and_S_occipital_inf G_and_S_paracentral G_and_S_subcentral
    G_and_S_transv_frontopol G_and_S_cingul-Ant G_and_S_cingul-Mid-Ant G_and_S_cingul-Mid-Post
    G_cingul-Post-dorsal G_cingul-Post-ventral G_cuneus G_front_inf-Opercular G_front_inf-Orbital
    G_front_inf-Triangul G_front_middle G_front_sup G_Ins_lg_and_S_cent_ins G_insular_short
    G_occipital_middle G_occipital_sup G_oc-temp_lat-fusifor G_oc-temp_med-Lingual G_oc-temp_med-Parahip
    G_orbital G_pariet_inf-Angular G_pariet_inf-Supramar G_parietal_sup G_postcentral G_precentral
    G_precuneus G_rectus G_subcallosal G_temp_sup-G_T_transv G_temp_sup-Lateral G_temp_sup-Plan_polar
    G_temp_sup-Plan_tempo G_temporal_inf G_temporal_middle Lat_Fis-ant-Horizont Lat_Fis-ant-Vertical
    Lat_Fis-post Medial_wall Pole_occipital Pole_temporal S_calcarine S_central S_cingul-Marginalis
    S_circular_insula_ant S_circular_insula_inf S_circular_insula_sup S_collat_transv_ant
    S_collat_transv_post S_front_inf S_front_middle S_front_sup S_interm_prim-Jensen
    S_intrapariet_and_P_trans S_oc_middle_and_Lunatus S_oc_sup_and_transversal S_occipital_ant
    S_oc-temp_lat S_oc-temp_med_and_Lingual S_orbital_lateral S_orbital_med-olfact S_orbital-H_Shaped
    S_parieto_occipital S_pericallosal S_postcentral S_precentral-inf-part S_precentral-sup-part
    S_suborbital S_subparietal S_temporal_inf S_temporal_sup S_temporal_transverse
"""
_SERIES = (
    (_DESIKAN, {1000: "ctx-lh-", 2000: "ctx-rh-", 3000: "wm-lh-", 4000: "wm-rh-"}),
    (_DESTRIEUX, {11100: "ctx_lh_", 12100: "ctx_rh_", 13100: "wm_lh_", 14100: "wm_rh_"}),
)
_SEGMENTS = _MIDLINE | {
    label: f"{side}-{name}"
    for name, labels in _SIDED.items()
    for side, label in zip(("Left", "Right"), labels, strict=True)
}
NAMES = _SEGMENTS | {
    first + position: prefix + name
    for parcels, prefixes in _SERIES
    for first, prefix in prefixes.items()
    for position, name in enumerate(parcels.split())
}
NEVER_WRITTEN = {1, 6}
"""The table's labels for the outer surfaces, which no segmentation holds."""
_DEEP_GRAY = [8, 10, 11, 12, 13, 17, 18, 26, 47, 49, 50, 51, 52, 53, 54, 58]
_NOT_IN_DKT = {1001, 1032, 1033, 2001, 2032, 2033}


def is_its_table(names: Mapping[int, str]) -> bool:
    """Whether a table numbers the white matter and the cortex as FreeSurferColorLUT.txt does."""
    return all(names.get(label) == NAMES[label] for label in (2, 41, 1024, 2024))


def region_lists(present: Collection[int]) -> Iterator[list[int]]:
    """The sets of gray regions that come together: the deep ones, and each atlas of the cortex."""
    yield _DEEP_GRAY
    desikan = {first + at for first in (1000, 2000) for at in range(1, 36) if at != 4}
    yield sorted(desikan if _NOT_IN_DKT.intersection(present) else desikan - _NOT_IN_DKT)
    yield [first + at for first in (11100, 12100) for at in range(1, 76) if at != 42]


def recognise(ids: Collection[int]) -> dict[int, str]:
    """FreeSurfer's names for the labels if they plainly are FreeSurfer's, and otherwise none.

    An atlas numbered 1, 2, 3... never passes, because FreeSurfer's segmentations skip 1, 6, 9 and many more.
    """
    labels = set(ids)
    segments = {label for label in labels if label < 1000}
    has_parcels, has_white = labels != segments, {2, 41} <= labels
    all_known = labels <= NAMES.keys() and (has_parcels or (has_white and len(labels) > 2))
    mostly_known = has_parcels and has_white and len(segments & NAMES.keys()) >= 0.75 * len(segments)
    if not (all_known or mostly_known):
        return {}
    # Desikan's volumes skip 1004 or go on to 1035; a shorter atlas, such as Yeo's networks, does neither.
    shorter = {1004, 2004} <= labels and not {1034, 2034} & labels
    if shorter or any(1000 <= label < 3000 for label in labels - NAMES.keys()):
        # Another cortical atlas in FreeSurfer's segmentation: its numbers overlap Desikan's, its names do not.
        labels = {label for label in labels if not 1000 < label < 3000 or label == 2000}
    return {label: NAMES[label] for label in labels & NAMES.keys()}
