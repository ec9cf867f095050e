config: toy.json
settings: {max_steps: 2}
reference: Whole
methods:
  Untrained: {settings: {do_train: false}}
  Whole: {settings: {optim: adafactor}}
  Rank 4: {settings: {optim_args: rank=4}, grid: {learning_rate: [1e-2, 2e-2]}}
