"""Every size at which an analysis changes its model, its units or its sampler, and why. `plan.make_plan` applies most of them."""

# The model and the units. These change what a user reads, so they are part of the interface.
MANY_LOCI = 20  # a phylogenomic data set, as against a handful of cloned genes
STRAY_LOCI = MANY_LOCI  # from so many, strays are to be expected, and their rates can be learned
LINEAGE_RATE_LOCI = MANY_LOCI  # from so many, the data tell a lineage's rate, and one rate for all seldom fits
READING_LOCI = MANY_LOCI  # from so many, the sequences tell whether they are phased
FLOW_LOCI = MANY_LOCI  # from so many, a flow of a few tenths has several loci that took it
INFERRED_FLOWS = 3  # the most, unless the prior states more; every gene lineage pays for each
MOST_FLOWS = 8  # a draw stores in one byte which of them a sequence took
AVERAGING_LOCI = MANY_LOCI  # from so many, the mean clock rate is sharp enough to serve as the unit of height
SCREENING_LOCI = MANY_LOCI  # from so many, some locus stands out by chance unless it is set beside all the others

# The moves, by the number of loci.
FEW_LOCI = 6  # up to so many, a change of topology is cheap and often accepted
GLIDING_LOCI = MANY_LOCI  # from so many, the gene trees pin the species history, and the glide repays its cost
SECOND_GLIDE_LOCI = 100  # from so many, the posterior's valleys repay a batch a second glide in each sweep
LONG_WARMUP_LOCI = 500  # from so many, a short window of warm-up sees too little of those valleys
DENSE_RATES = 32  # up to so many clock rates join the dense block of the mass matrix, which a window can still estimate

# The moves, by the size of the trees.
TINY_TREE = 6  # sequences; with more, the others fix a locus's clock rate whatever is a stray
SMALL_TREE = 8  # sequences, among which the coalescent soon proposes any place, so that NNI adds little
ANCHORED_TIPS = 10  # of the MUL-tree; with fewer, a change of topology leaves few slots to keep
LARGE_FAMILY = 24  # tips, above which phasings and gene trees are what holds the legs in place
CROWDED = 12  # coalescences to a tip, over all loci, at which they hold a height as tightly as its sequences do
MANY_PATTERNS = 150  # at a locus: an SPR is then dear, and the sequences leave little of the gene tree open

# The fast paths of a CPU.
LARGE_TREE = 14  # sequences, from which pruning by paths repays a proposal that is not vectorised over the loci
TABLE_SEQUENCES = 16  # up to so many, parents are found in a table of all pairs; at 52 a scatter is five times as fast
FEWEST_PARTIALS = 15_000  # patterns × sequences over all loci, from which pruning is dear enough for ancestral bases
MOST_SITES_A_PATTERN = 16  # with more, drawing those bases site by site costs more than pruning the patterns

# Precision.
SINGLE_PARTIALS = 5_000  # with fewer, float32 saves a twentieth of a sweep, and its float64 fallback is slow to compile
SINGLE_SEQUENCES = 96  # with more, float32 partials often underflow
SINGLE_SITES = 20_000  # with more, their rounding moves a locus's log likelihood by over 0.01
RESCALED_SEQUENCES = 48  # with more, a site's likelihood can come near the smallest float64

# The cores.
LOCI_A_SHARD = 20  # with fewer, what every device repeats outweighs what they share
RUNS_AHEAD = 1000  # sequences over all loci, from which a call for each draw costs nothing to speak of
# A run that is forecast to be shorter is mostly compiling and warm-up, which no further chain shortens.
FILLING_SECONDS = 120
CPU_CHAINS = 64  # the most by default; with more, warm-up is nearly all of a run

# Many chains.
MANY_CHAINS = 16  # from so many, if they divide evenly, they form superchains, which share a start and learn together
SUPERCHAINS = 4  # as many as R-hat is usually given chains
ESS_A_CHAIN = 4  # however many they are, each must outlast its memory, which all may share
GPU_CHAINS = 128  # the most by default; the host judges and summarises every draw
GPU_PATTERNS = 4_000_000  # over all chains: fifteen for each thread that an H100 holds

# Patience. A run is not called stuck before it has swept so many sequences, within these limits on the sweeps after warm-up.
PATIENCE_SEQUENCES = (
    450_000  # a small analysis is cheap to go on with, and its chains do cross between distant readings
)
PATIENCE_SWEEPS = (1000, 30_000)  # five times the ESS that is asked by default; about a minute of the smallest analysis

# Memory.
BLOCK = 32  # the most draws that one call of the compiled sweep returns
LOOKAHEAD_DRAWS = 32  # that a chain may run ahead: enough to outlast a checkpoint, and each holds a copy of the chain
FIRST_WINDOW = 25  # sweeps of warm-up, all of which are stored
WINDOW_SWEEPS = 400  # stored of a window of warm-up: enough for a dense mass matrix


def superchain_size(chains: int) -> int:
    """How many consecutive chains share a start."""
    return chains // SUPERCHAINS if chains >= MANY_CHAINS and chains % SUPERCHAINS == 0 else 1
