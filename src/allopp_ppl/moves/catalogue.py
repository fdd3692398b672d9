"""Every move, by name. To add one, write its file and list it here."""

from allopp_ppl.moves.genes import flip, recoalesce
from allopp_ppl.moves.hmc import glide, hmc
from allopp_ppl.moves.species import regraft, shift, split_merge

FILES = (recoalesce, hmc, glide, flip, shift, regraft, split_merge)
MOVES = {move.name: move for file in FILES for move in file.MOVES}
