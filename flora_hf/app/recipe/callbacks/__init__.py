"""The Trainer's callbacks: stopping, saving and measuring."""
