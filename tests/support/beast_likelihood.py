"""Ask BEAST for the GTR+Γ+I log likelihood of one tree."""

from run_beast import ref, run, tag


def beast_log_likelihood(locus, tree, values, folder):
    names, heights = [sample.sequence for sample in locus.samples], [0.0] * tree.capacity + tree.height.tolist()
    texts = list(names)
    for node, children in enumerate(tree.children, tree.capacity):
        texts.append("(" + ",".join(f"{texts[child]}:{heights[node] - heights[child]!r}" for child in children) + ")")

    def fixed(element, value, **attributes):
        return tag(element, tag("parameter", value=value), **attributes)

    frequencies = tag(
        "frequencyModel", fixed("frequencies", " ".join(map(str, values["frequencies"]))), dataType="nucleotide"
    )
    exchanges = values["exchangeabilities"]
    rates = [
        fixed(f"rate{pair}", rate / exchanges[4])
        for pair, rate in zip(["AC", "AG", "AT", "CG", "CT", "GT"], exchanges, strict=True)
        if pair != "CT"
    ]
    site_rates = (
        fixed("gammaShape", values["gamma_shape"], gammaCategories=4),
        fixed("proportionInvariant", values["invariant_share"]),
    )
    rows = [tag("sequence", ref(name, "taxon"), bases) for name, bases in zip(names, locus.sequences, strict=True)]
    likelihood, idle = ref("likelihood", "treeLikelihood"), tag("parameter", id="idle", value=1, lower=0.5, upper=2)
    xml = tag(
        "beast",
        tag("taxa", *[tag("taxon", id=name) for name in names], id="taxa"),
        tag("patterns", tag("alignment", *rows, dataType="nucleotide"), id="patterns", strip="false"),
        tag(
            "treeModel",
            tag("newick", texts[-1] + ";", usingDates="false"),
            tag("rootHeight", tag("parameter", id="root")),
            tag("nodeHeights", tag("parameter", id="inner"), internalNodes="true"),
            id="tree",
        ),
        tag(
            "siteModel",
            tag("substitutionModel", tag("gtrModel", tag("frequencies", frequencies), *rates)),
            *site_rates,
            id="sites",
        ),
        tag(
            "treeLikelihood",
            ref("patterns", "patterns"),
            ref("tree", "treeModel"),
            ref("sites", "siteModel"),
            id="likelihood",
            useAmbiguities="true",
        ),
        tag("operators", tag("uniformOperator", idle, weight=1), id="operators"),
        tag(
            "mcmc",
            tag("posterior", tag("likelihood", likelihood)),
            ref("operators", "operators"),
            tag("log", likelihood, logEvery=1, fileName="trace.log"),
            chainLength=1,
        ),
    )
    run(xml, folder, 1)
    return float((folder / "trace.log").read_text().split()[-1])
