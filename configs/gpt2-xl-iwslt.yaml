# The paper's Table 1, GPT-2-XL. Not run, so the learning rate is only GPT-2's.
extends: gpt2-iwslt.yaml
model_name_or_path: openai-community/gpt2-xl
