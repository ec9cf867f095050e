# For tasks with a score of their own: of three epochs or more, the one with the lowest validation loss is kept.
extends: everyday.yaml
eval_strategy: epoch
save_strategy: epoch
load_best_model_at_end: true
metric_for_best_model: loss
predict_on_start: true
