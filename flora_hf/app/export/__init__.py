"""`flora-hf export`: a trained model as a LoRA adapter, a plain model, a GGUF file or a model for Ollama."""
