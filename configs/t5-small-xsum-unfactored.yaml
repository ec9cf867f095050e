# Table 4: the second moment is kept whole.
extends: t5-small-xsum.yaml
optim_args: projection=gaussian,factored=false,update=adafactor
