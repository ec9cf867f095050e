# ViT-Large on CIFAR-100. Not run.
extends: vit-base-cifar100.yaml
model_name_or_path: google/vit-large-patch16-224
