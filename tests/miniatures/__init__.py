"""Small simulated copies of the known corpora, with their documented layouts and traps.

Each writer takes a folder, fills it and returns it. `release=` picks another of the forms that people download.
"""

from tests.miniatures.clinical import write_emotionhelper, write_hbn, write_predct, write_tdbrain
from tests.miniatures.motor import write_bci_iv_2a, write_eegmmidb
from tests.miniatures.open_corpora import (
    write_adhd_children,
    write_eegmat,
    write_mumtaz,
    write_muse,
    write_sam40,
    write_ssvep_exoskeleton,
)
from tests.miniatures.seed_series import write_seed, write_seed_fra, write_seed_ger, write_seed_iv, write_seed_v
from tests.miniatures.sleep import write_sleep_edf
from tests.miniatures.tuh import write_tuab, write_tuev

WRITERS = {
    "eegmmidb": write_eegmmidb,
    "eegmat": write_eegmat,
    "adhd_children": write_adhd_children,
    "sam40": write_sam40,
    "ssvep_exoskeleton": write_ssvep_exoskeleton,
    "muse": write_muse,
    "mumtaz": write_mumtaz,
    "seed": write_seed,
    "seed-iv": write_seed_iv,
    "seed-v": write_seed_v,
    "seed-ger": write_seed_ger,
    "seed-fra": write_seed_fra,
    "emotionhelper": write_emotionhelper,
    "tuab": write_tuab,
    "tuev": write_tuev,
    "hbn": write_hbn,
    "tdbrain": write_tdbrain,
    "predct": write_predct,
    "bci-iv-2a": write_bci_iv_2a,
    "sleep-edf": write_sleep_edf,
}
