"""What the neural network libraries share: columns to tensors, logits, and stacks of dense layers."""
