# ViT-Base on CIFAR-100. Not run. The batch, the epochs and the learning rate are our guesses.
extends: parts/paper.yaml
task: image-classification
model_name_or_path: google/vit-base-patch16-224
dataset_name: uoft-cs/cifar100
image_column_name: img
label_column_name: fine_label
train_val_split: 0.1
per_device_train_batch_size: 8
gradient_accumulation_steps: 4
num_train_epochs: 3
eval_steps: 500
save_steps: 500
learning_rate: 1e-4  # twice the Trainer's default: in our short sweep, FLORA's best learning rate was twice Adam's
