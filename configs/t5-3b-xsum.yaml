# The paper's Table 1, T5-3B. Not run. The learning rate is the authors'.
extends: t5-small-xsum.yaml
model_name_or_path: google-t5/t5-3b
learning_rate: 4e-4
optim_args: scale_parameter=true,update=adafactor
