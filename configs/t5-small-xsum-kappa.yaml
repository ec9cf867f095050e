# The paper's Table 3, with its own way of moving momentum to a new projection.
# Its columns are kappa = 1, 10, 100, 1000 and 10000.
extends: t5-small-xsum-momentum.yaml
optim_args: rank=full,beta1=0.9,momentum_rank=256,projection=gaussian,scale_parameter=true,transfer=paper,kappa=100,update=adafactor
