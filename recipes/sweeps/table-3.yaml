# The paper's Table 3, with its transfer and with ours. At κ = 1000 this short run never redraws.
# The figures under `paper` are from Hao, Cao and Mou (2024).
extends: table-2-t5.yaml
title: Redrawing the momentum's projection
reference: κ = 1000
grid: {learning_rate: [4e-2]}  # the best at κ = 50
methods:
  κ = 1, paper:
    settings: {optim_args: "rank=full,scale_parameter=true,beta1=0.9,momentum_rank=64,projection=gaussian,kappa=1,transfer=paper,update=adafactor"}
    paper: {ROUGE: 0/0/0}
  κ = 1, stable:
    settings: {optim_args: "rank=full,scale_parameter=true,beta1=0.9,momentum_rank=64,projection=gaussian,kappa=1,update=adafactor"}
  κ = 10, paper:
    settings: {optim_args: "rank=full,scale_parameter=true,beta1=0.9,momentum_rank=64,projection=gaussian,kappa=10,transfer=paper,update=adafactor"}
    paper: {ROUGE: 27.5/7.68/31.8}
  κ = 10, stable:
    settings: {optim_args: "rank=full,scale_parameter=true,beta1=0.9,momentum_rank=64,projection=gaussian,kappa=10,update=adafactor"}
  κ = 100, paper:
    settings: {optim_args: "rank=full,scale_parameter=true,beta1=0.9,momentum_rank=64,projection=gaussian,kappa=100,transfer=paper,update=adafactor"}
    paper: {ROUGE: 29.3/8.89/23.2}
  κ = 100, stable:
    settings: {optim_args: "rank=full,scale_parameter=true,beta1=0.9,momentum_rank=64,projection=gaussian,kappa=100,update=adafactor"}
  κ = 1000:
    settings: {optim_args: "rank=full,scale_parameter=true,beta1=0.9,momentum_rank=64,projection=gaussian,kappa=1000,update=adafactor"}
    paper: {ROUGE: 30.4/9.70/24.2}
