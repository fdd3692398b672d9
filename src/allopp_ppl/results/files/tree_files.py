"""Summary trees as DendroPy objects, and the files that FigTree and readers of extended Newick open."""

import re
from pathlib import Path

import dendropy
import numpy as np

from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.summaries.summary_trees import SummaryTree, gene_tree
from allopp_ppl.trees.newick import nexus_header, tree_labels


def as_dendropy(tree: SummaryTree, namespace: dendropy.TaxonNamespace | None = None) -> dendropy.Tree:
    namespace = dendropy.TaxonNamespace(is_case_sensitive=True) if namespace is None else namespace
    nodes = [dendropy.Node(edge_length=float(length)) for length in tree.height[tree.parent] - tree.height]
    for index, node in enumerate(nodes):
        if index < len(tree.labels):
            node.taxon = namespace.require_taxon(tree.labels[index])
        else:
            node.annotations.add_new("posterior", round(float(tree.support[index]), 4))
            node.annotations.add_new("height_median", float(tree.height[index]))
            node.annotations.add_new("height_95%_HPD", tree.interval[index].tolist())
        if tree.parent[index] != index:
            nodes[tree.parent[index]].add_child(node)
    for index, node in enumerate(nodes):
        for step, origin in enumerate(origin for origin in tree.origins if index in origin.branches):
            name = f"hybridization_{step}_height" if step else "hybridization_height"
            node.annotations.add_new(name, origin.height)
            node.annotations.add_new(f"{name}_95%_HPD", list(origin.interval))
    nodes[-1].edge.length = None
    return dendropy.Tree(seed_node=nodes[-1], taxon_namespace=namespace, is_rooted=True)


def gene_trees(posterior: Posterior) -> dendropy.TreeList:
    """A polyploid's sequences are annotated with their most probable subgenome."""
    trees = dendropy.TreeList(taxon_namespace=dendropy.TaxonNamespace(is_case_sensitive=True))
    tip_of = posterior.trees("tip_of")
    polyploids = posterior.polyploids()
    for index, locus in enumerate(posterior.data.loci):
        tree = as_dendropy(gene_tree(posterior, index), trees.taxon_namespace)
        tree.label = locus.name
        leaves = {leaf.taxon.label: leaf for leaf in tree.leaf_node_iter()}
        for column, sample in enumerate(locus.samples, posterior.sequence_start[index]):
            if sample.species in polyploids:
                counts = np.bincount(tip_of[:, column], minlength=posterior.taxa.tips)[polyploids[sample.species]]
                leaves[sample.sequence].annotations.add_new("subgenome", chr(65 + counts.argmax()))
                leaves[sample.sequence].annotations.add_new(
                    "subgenome_probability", round(float(counts.max() / len(tip_of)), 4)
                )
        trees.append(tree)
    return trees


def write_nexus(trees: dendropy.Tree | dendropy.TreeList, path: Path) -> None:
    """In its trees DendroPy leaves "=" unquoted and then cannot read it, so the labels are put in afterwards."""
    labels = tree_labels([taxon.label for taxon in trees.taxon_namespace])
    places = {taxon: f"<{index}>" for index, taxon in enumerate(trees.taxon_namespace)}
    with path.open("w", encoding="utf-8") as file:
        file.write(nexus_header(labels))
        for tree in [trees] if isinstance(trees, dendropy.Tree) else trees:
            text = tree.as_string("newick", suppress_annotations=False, taxon_token_map=places)
            text = re.sub(r"<(\d+)>", lambda place: labels[int(place[1])], text)
            file.write(f"tree {tree_labels([tree.label or 'summary'])[0]} = {text.strip()}\n")
        file.write("End;\n")


def extended_newick(posterior: Posterior, tree: SummaryTree) -> str:
    """A hybrid node appears under both parents, and its child is listed at the first. A flow's two edges carry γ."""
    assert tree.network is not None
    network = tree.network
    labels = tree_labels(posterior.species_of_tips if tree.origins else tree.labels)
    numbers = dict[int, int]()

    def clade(node: int) -> str:
        if not network.is_leg(node):
            return labels[node] if node < len(labels) else f"({','.join(map(branch, network.under(node)))})"
        if (lineage := int(network.lineage[network.under(node)[0]])) in numbers:
            return f"#H{numbers[lineage]}"
        number = numbers[lineage] = len(numbers) + 1
        return f"({branch(lineage)})#H{number}"

    def branch(node: int) -> str:
        """A flow is a hybrid node on the receiver's branch, to which a node on the donor's leads by an edge of no length."""
        text = clade(node)
        foot = network.height[node]
        gamma = ""
        for number, flow in enumerate(sorted(network.flows, key=lambda flow: flow.height), len(tree.origins) + 1):
            donor, receiver = (network.lineage[network.segment_at(tip, flow.height)] for tip in flow[:2])
            if donor != receiver and network.lineage[node] in (donor, receiver):
                below = f"{text}:{flow.height - foot:.8g}{gamma}"
                is_donor = network.lineage[node] == donor
                text = f"({below},#H{number}:0::{flow.share:.3f})" if is_donor else f"({below})#H{number}"
                gamma = "" if is_donor else f"::{1 - round(flow.share, 3):.3f}"
                foot = flow.height
        return f"{text}:{network.height[network.up[node]] - foot:.8g}{gamma}"

    return clade(network.root) + ";"
