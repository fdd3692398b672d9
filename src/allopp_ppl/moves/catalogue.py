"""Every move, by name. To add one, write its file, list it here, and give it turns in `plan/turns.py`."""

from allopp_ppl.moves.flows import birth, exchange, sisters, walk, way
from allopp_ppl.moves.genes import flip, recoalesce, stray, stray_clade, stray_depth, stray_outgroup, stray_regraft
from allopp_ppl.moves.hmc import glide, hmc
from allopp_ppl.moves.phases import rephase
from allopp_ppl.moves.species import (
    birth_death,
    interchange,
    origin,
    regraft,
    rescale,
    retime,
    rotate,
    shift,
    split_merge,
)

FILES = (
    recoalesce,
    hmc,
    glide,
    flip,
    stray,
    stray_clade,
    stray_regraft,
    stray_outgroup,
    shift,
    rescale,
    regraft,
    interchange,
    split_merge,
    rotate,
    birth_death,
    origin,
    stray_depth,
    retime,
    rephase,
    birth,
    walk,
    exchange,
    way,
    sisters,
)
MOVES = {move.name: move for file in FILES for move in file.MOVES}
