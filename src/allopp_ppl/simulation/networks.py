"""Histories from the paper's scenarios, and from Newick or extended Newick."""

import re
from collections import Counter
from os.path import isfile
from pathlib import Path
from typing import Any

import dendropy
import numpy as np

from allopp_ppl.data import limits
from allopp_ppl.data.formats.text import read_text
from allopp_ppl.errors import InputError, listing
from allopp_ppl.simulation.history import TrueHistory
from allopp_ppl.trees.network import Builder, Flow, Strands
from allopp_ppl.trees.taxa import Taxa, species_order

ONE = "(z:0.01)#H1"
THREE = "(((x:0.004,y:0.004):0.004,z:0.008):0.004)#H1"
SCENARIOS = {  # the paper gives the roots' heights; the others are our choice
    "A1": f"((a:0.02,{ONE}:0.01):0.005,(b:0.015,#H1:0.005):0.01);",
    "B1": f"(((a:0.015,{ONE}:0.005):0.005,#H1:0.01):0.005,b:0.025);",
    "C1": f"((a:0.02,({ONE}:0.005,#H1:0.005):0.005):0.005,b:0.025);",
    "A3": f"((a:0.024,{THREE}:0.012):0.006,(b:0.018,#H1:0.006):0.012);",
    "B3": f"(((a:0.018,{THREE}:0.006):0.006,#H1:0.012):0.006,b:0.03);",
    "C3": f"((a:0.024,({THREE}:0.006,#H1:0.006):0.006):0.006,b:0.03);",
}
HYBRID = re.compile(r"(.*)(#[A-Za-z]*\d+)", re.S)
TOLERANCE = 1e-4  # of the root's height, by which tips may miss the present


def _parse(text: str, source: str) -> dendropy.Tree:
    depth = np.cumsum([0, *({"(": 1, ")": -1}[bracket] for bracket in re.findall("[()]", text))])
    limits.check_nesting(source, depth.max())
    # A hybrid edge may carry a support and an inheritance share after its length.
    text = re.sub(r"(#[A-Za-z]*\d+:[^:,();]*+):[^,();]*+", r"\1", text.strip().rstrip(";")) + ";"
    try:
        return dendropy.Tree.get(data=text, schema="newick", preserve_underscores=True, suppress_leaf_node_taxa=True)
    except Exception as error:  # DendroPy's parser raises several kinds
        raise InputError(
            f"{source}: not valid Newick ({error}). Give a tree with branch lengths, or one of {', '.join(SCENARIOS)}."
        ) from None


def history_from_newick(text: str, source: str, theta: float) -> TrueHistory:
    """In a MUL-tree a polyploid's tips have its name, with or without _A, _B, ..."""

    def refuse(cause: str) -> InputError:
        return InputError(f"{source}: {cause}. See docs/simulation.md for the form of a network.")

    # Read the tree, and pair the two appearances of each hybrid node.
    tree = _parse(text, source)
    nodes = list(tree.preorder_node_iter())
    if len(nodes) < 3 or not all(node.edge.length is not None and 0 <= node.edge.length < 1e3 for node in nodes[1:]):
        raise refuse("it needs two tips or more, and a length on every branch")
    depth = {nodes[0]: 0.0}
    hybrids = dict[str, list[Any]]()
    for node in nodes[1:]:
        depth[node] = depth[node.parent_node] + node.edge.length
        if mark := HYBRID.fullmatch(node.label or ""):
            node.label = mark[1] or None
            hybrids.setdefault(mark[2], []).append(node)
    root = max(depth.values())
    for ends in hybrids.values():
        ends.sort(key=lambda node: (node.is_leaf(), node.label is None))
        if len(ends) != 2 or not ends[1].is_leaf() or abs(depth[ends[0]] - depth[ends[1]]) > TOLERANCE * root:
            raise refuse("each hybrid node must appear twice at one height, with its child listed once")
    end_of = {node: (mark, leg) for mark, ends in hybrids.items() for leg, node in enumerate(ends)}
    leaves = [node for node in nodes if node.is_leaf() and node not in end_of]
    if not leaves or any(not node.label or root - depth[node] > TOLERANCE * root for node in leaves):
        raise refuse("every tip needs a name, and all must be equally far from the root")

    # Name the species.
    stems = Counter(node.label[:-2] for node in leaves if re.search("._[A-H]$", node.label) and not hybrids)
    name = {
        node: node.label[:-2] if stems[node.label[:-2]] > 1 and node.label[-2] == "_" else node.label for node in leaves
    }
    copies = Counter(name.values())
    if (hybrids and max(copies.values()) > 1) or 2 * max(copies.values()) > limits.PLOIDY:
        raise refuse("a species appears too often")

    # Count each species' subgenomes.
    strands = {nodes[0]: 1}  # a lineage has one for each path from the root to it

    def count(node: Any) -> int:
        if node not in strands:
            strands[node] = (
                count(node.parent_node)
                if node.parent_node not in end_of
                else sum(map(count, hybrids[end_of[node.parent_node][0]]))
            )
        return strands[node]

    for node in nodes[1:]:  # with these, no path can run in a circle
        if node.edge.length <= 0 or (node in end_of and len(hybrids[end_of[node][0]][0].child_nodes()) != 1):
            raise refuse("a hybrid node needs one child, and every branch a positive length")
        if node in end_of and node.edge.length <= 2 * TOLERANCE * root:
            raise refuse("a hybrid node needs branches of positive length")
    for node in sorted(nodes, key=depth.__getitem__):
        if 2 * count(node) > limits.PLOIDY:
            raise refuse(f"a species has a ploidy above {limits.PLOIDY}")
    subgenomes = {name[node]: count(node) for node in leaves} if hybrids else copies
    species = species_order(subgenomes)
    taxa = Taxa(tuple(subgenomes[each] for each in species), len(hybrids), free_root=True)

    # Build the history from the tips up. A hybrid's lineage is built once, and its strands are dealt to its two legs.
    builder = Builder(taxa, theta)
    used = Counter[str]()
    legs = dict[str, list[Strands]]()

    def build(node: Any) -> Strands:
        children = node.child_nodes()
        height = root - depth[node]
        if node in end_of:
            mark, leg = end_of[node]
            if mark not in legs:
                whole = build(hybrids[mark][0].child_nodes()[0])
                cut = count(hybrids[mark][0])
                legs[mark] = [builder.leg(part, height) for part in (whole[:cut], whole[cut:])]
            return legs[mark][leg]
        if not children:
            index = species.index(name[node])
            used[name[node]] += 1
            return builder.species(index) if hybrids else (int(taxa.first_tip[index]) + used[name[node]] - 1,)
        if len(children) != 2 or min(height, *(child.edge.length for child in children)) <= TOLERANCE * root:
            raise refuse("every other node needs two children, on branches of positive length")
        return builder.join(build(children[0]), build(children[1]), height)

    build(nodes[0])
    return TrueHistory(species, taxa, builder.network)


def parse_flow(text: str, history: TrueHistory) -> Flow:
    """Such as "e > d, 0.008, 0.3": the donor, the receiver, the height and the share. Each end is the lineage above a tip."""
    found = re.fullmatch(r"\s*(.+?)\s*-?>\s*(.+?)\s*,\s*([\d.eE+-]+)\s*,\s*([\d.eE+-]+)\s*", text)
    try:
        assert found
        flow = Flow(history.tips.index(found[1]), history.tips.index(found[2]), float(found[3]), float(found[4]))
    except (AssertionError, ValueError):
        raise InputError(
            f'--flow {text!r}: write "FROM > TO, HEIGHT, SHARE", with two of the tips {listing(history.tips, 20)}.'
        ) from None
    donor, receiver = (history.network.segment_at(tip, flow.height) for tip in flow[:2])
    if donor == receiver or flow.height <= 0 or not 0 <= flow.share <= 1:
        raise InputError(f"--flow {text!r}: it needs a height at which the two are apart, and a share from 0 to 1.")
    return flow


def history_of(network: str | Path, theta: float) -> TrueHistory:
    """From a scenario's name, a file, or Newick itself."""
    text = str(network)
    if text.upper() in SCENARIOS:
        return history_from_newick(SCENARIOS[text.upper()], text, theta)
    if isfile(text):
        return history_from_newick(read_text(Path(text), [], 1_000_000), text, theta)
    if "(" not in text:
        raise InputError(
            f"{text!r} is no file, no Newick and no scenario. The scenarios are {', '.join(SCENARIOS)} and prior."
        )
    return history_from_newick(text, "the network", theta)
