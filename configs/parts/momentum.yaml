# The paper's Tables 2 and 3: from scratch, without accumulation.
# The learning rate, its scaling and the epochs are the authors'.
extends: paper.yaml
from_scratch: true
per_device_train_batch_size: 4
gradient_accumulation_steps: 1
num_train_epochs: 10
eval_steps: 10000
save_steps: 10000
learning_rate: 1e-3
optim_args: rank=full,beta1=0.9,momentum_rank=256,projection=gaussian,scale_parameter=true,update=adafactor
