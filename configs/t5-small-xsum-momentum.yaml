# The paper's Table 2, T5-small.
extends: [t5-small-xsum.yaml, parts/momentum.yaml]
