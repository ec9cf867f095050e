# The paper's ViT-Base, in 24 updates of 16 images. `recipes/studies/fashion_mnist.py` writes the folders.
# The figures under `paper` are from Hao, Cao and Mou (2024). They are for CIFAR-100.
title: ViT-Base on Fashion-MNIST
config: vit-base-cifar100
reference: Adam
settings:
  max_steps: 24
  per_device_train_batch_size: 8
  gradient_accumulation_steps: 2
  lr_scheduler_type: linear
  max_eval_samples: 150
  max_predict_samples: 400
  logging_steps: 2
cost: {max_steps: 3}
methods:
  Adam:
    settings: {optim: adamw_torch_fused}
    grid: {learning_rate: [1e-4, 2e-4, 4e-4]}
    paper: {Accuracy: 91.93, GiB: 4.12}
  Flora(256):
    title: FLORA, rank 256, the paper's rule
    grid: {learning_rate: [2e-4, 4e-4, 8e-4]}
    paper: {Accuracy: 92.15, GiB: 3.14}
