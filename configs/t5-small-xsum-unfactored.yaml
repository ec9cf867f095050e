# The paper's Table 4: the second moment is not factored.
extends: t5-small-xsum.yaml
optim_args: projection=gaussian,factored=false,update=adafactor
