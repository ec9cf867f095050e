# The paper's Table 2, GPT-2.
extends: [gpt2-iwslt.yaml, parts/momentum.yaml]
