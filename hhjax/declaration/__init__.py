"""What a model is made of. It holds economics and checks, and no solver code."""
